//! `strongroom-trial up`, `down` and `as`.

use std::fs::{self, File};

use strongroom_system_tests::{
    AUDITD, FAILED, MOUNT, Run, SERVER, Seeded, Signal, Trial, USAGE, is_mounted, needs, paths_under, trial,
    wait_until,
};

/// Uses both daemons, before and after `meanwhile`.
fn assert_works_across(mut trial: Trial, meanwhile: impl FnOnce(&mut Trial)) {
    trial.up();
    fs::write(trial.vault().join("notes"), "kept").unwrap();
    trial.down();
    assert!(!is_mounted(&trial.vault()));
    meanwhile(&mut trial);
    trial.up();
    assert_eq!(trial.read("mnt/researcher1/notes"), "kept");
    trial.await_record("--action file.open --path /notes");
}

#[test]
fn up_says_where_the_vault_is_and_how_to_stop_and_twice_changes_nothing() {
    let trial = trial!();
    let processes = || [SERVER, AUDITD, MOUNT].map(|name| trial.process(name));
    let (before, said) = (processes(), trial.up());
    assert_eq!((processes(), trial.processes().len()), (before, 3));
    let (vault, stop) = (trial.vault().display().to_string(), format!("down {}", trial.root().display()));
    for expected in [&vault, &stop, "not for real data"] {
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn down_ends_everything_even_mounts_made_through_as_and_may_be_repeated() {
    let trial = trial!();
    let folder = trial.scratch("second");
    trial.mount("researcher2", "home", &folder).succeeds();
    fs::write(folder.join("unsaved"), "kept").unwrap();
    assert_eq!(trial.processes().len(), 4);
    trial.down();
    assert!(!is_mounted(&folder) && !is_mounted(&trial.vault()));
    wait_until("every process to end", || trial.processes().is_empty());
    trial.down();

    trial.up();
    trial.mount("researcher2", "home", &folder).succeeds();
    assert_eq!(fs::read(folder.join("unsaved")).unwrap(), b"kept");
}

#[test]
fn up_after_everything_is_killed_keeps_what_was_fsynced() {
    let trial = trial!();
    let mut random = Seeded::new("crash");
    let files = [("small", random.bytes(100)), ("large", random.bytes(9 << 20))];
    for (name, data) in &files {
        let path = trial.vault().join(name);
        fs::write(&path, data).and_then(|()| File::open(&path)?.sync_all()).unwrap();
        for process in [MOUNT, SERVER, AUDITD] {
            trial.process(process).signal(Signal::KILL);
        }
        trial.up();
    }
    for (name, data) in files {
        assert!(fs::read(trial.vault().join(name)).unwrap() == data, "{name} differs");
    }
    trial.verify().succeeds();
}

#[test]
fn the_folder_may_have_spaces_and_quotes_in_its_name() {
    needs!();
    assert_works_across(Trial::named("Ada's \"first\" trial"), |_| {});
}

#[test]
fn the_folder_may_be_deeper_than_a_socket_address_reaches() {
    needs!();
    assert_works_across(Trial::named(&["d".repeat(200), "e".repeat(200)].join("/")), |_| {});
}

#[test]
fn the_folder_may_be_moved_while_it_is_down() {
    needs!();
    assert_works_across(Trial::named("here"), |trial| trial.move_to("there"));
}

#[test]
fn a_folder_that_holds_other_things_is_left_alone() {
    let trial = Trial::named("papers");
    let thesis = trial.scratch("papers").join("thesis");
    fs::write(&thesis, "").unwrap();
    trial.control("up").outcome().fails(FAILED, "has other things in it");
    trial.control("down").outcome().fails(FAILED, "holds no trial");
    assert_eq!(paths_under(trial.root(), &[]), [thesis]);
}

#[test]
fn as_passes_on_the_exit_code_and_refuses_an_unknown_account() {
    let trial = trial!();
    trial.command("researcher1", "sh -c").arg("echo said >&2; exit 42").outcome().fails(42, "said");
    trial.run("nobody", "true").fails(USAGE, "the trial has no account nobody");
}
