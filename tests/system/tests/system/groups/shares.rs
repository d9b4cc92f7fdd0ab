//! Read-only copies of one file or folder.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::io::Errno;
use strongroom_system_tests::{
    DENIED, FAILED, Outcome, SOON, Seeded, Trial, assert_errno, assert_holds, is_mounted, paths_under, trial,
    wait_until,
};

use super::{Lab, OWNER, READER, WRITER, names_in};

fn share(trial: &Trial, account: &str, line: &str) -> Outcome {
    trial.run(account, &format!("strongroom share {line}"))
}

fn name_of(shared: Outcome) -> String {
    shared.succeeds().split([' ', ',']).nth(2).unwrap().to_owned()
}

#[test]
fn a_copy_has_one_folder_and_nothing_else_stays_as_it_was_and_can_be_withdrawn() {
    let trial = trial!();
    let (paper, theirs, data) =
        (trial.vault().join("paper"), trial.scratch("theirs"), Seeded::new("data").bytes(6 << 20));
    fs::create_dir_all(paper.join("figures")).unwrap();
    fs::write(paper.join("figures/one"), &data)
        .and_then(|()| fs::write(trial.vault().join("private"), "private"))
        .unwrap();
    symlink("../private", paper.join("link")).unwrap();
    let name = name_of(share(&trial, OWNER, "mnt/researcher1/paper --with researcher2"));
    fs::write(paper.join("figures/one"), "changed since").unwrap();

    assert!(share(&trial, WRITER, "--list").succeeds().contains(&name) && !name.contains("paper"));
    trial.mount(WRITER, &name, &theirs).succeeds();
    assert_eq!(
        [names_in(&theirs), names_in(&theirs.join("paper"))],
        [vec!["paper"], vec!["figures", "link"]]
    );
    assert_holds(&theirs.join("paper/figures/one"), &data);
    assert_errno(fs::read(theirs.join("paper/link")), Errno::NOENT);
    assert_errno(fs::write(theirs.join("paper/new"), ""), Errno::ROFS);
    trial.mount(WRITER, "researcher1/home", &trial.scratch("more")).fails(DENIED, "no role reads");
    trial.run(OWNER, &format!("strongroom group add {name} researcher2 --write")).fails(DENIED, "read-only");
    let record = trial.await_record("--action file.share --path /paper/figures/one");
    assert_eq!(
        (record.object.unwrap().as_str(), record.details["with"].as_str()),
        ("researcher1/home", WRITER)
    );

    share(&trial, WRITER, &format!("--withdraw {name}")).fails(FAILED, "no group");
    share(&trial, OWNER, "--withdraw home").fails(FAILED, "no shared copy");
    share(&trial, OWNER, &format!("--withdraw {name}")).succeeds();
    assert_eq!(share(&trial, OWNER, "--list --json").succeeds(), "");
    assert!(!trial.run(OWNER, "strongroom vault list").succeeds().contains(&name));
    share(&trial, OWNER, &format!("--withdraw {name}")).succeeds();
    wait_until("their mount to end", || !is_mounted(&theirs) || fs::read_dir(&theirs).is_err());
    let stored = trial.path("store").join(
        trial.await_record(&format!("--action vault.create --object researcher1/{name}")).vault.unwrap(),
    );
    assert!(
        paths_under(&stored, &[]).iter().map(|file| fs::metadata(file).unwrap().len()).sum::<u64>() < 1 << 20
    );
}

#[test]
fn a_copy_carries_the_tag_ends_at_its_date_and_is_only_the_owners_to_give() {
    let crew = Lab::of(trial!());
    fs::write(crew.vault().join("cohort.csv"), "1,2").unwrap();
    crew.run(OWNER, "strongroom vault tag home study").succeeds();
    share(&crew, OWNER, "mnt/researcher1/cohort.csv --with researcher2")
        .fails(DENIED, "researcher2 is not a member of study");
    assert_eq!(share(&crew, OWNER, "--list --json").succeeds(), "");
    share(&crew, OWNER, "site.json --with subadmin").fails(FAILED, "not in a vault that you have mounted");
    share(&crew, OWNER, "mnt/researcher1/missing --with subadmin").fails(FAILED, "missing");

    let name =
        name_of(share(&crew, OWNER, &format!("mnt/researcher1/cohort.csv --with subadmin --until {SOON}")));
    assert!(share(&crew, READER, "--list --json").succeeds().contains(r#""project":"study""#));
    crew.try_mount(READER, &name).succeeds();
    assert_holds(&crew.scratch(READER).join("cohort.csv"), b"1,2");
    let their_mount = crew.mount_of(READER);
    wait_until("their mount to end", || !their_mount.is_alive());

    fs::write(crew.open(WRITER).join("ours"), "").unwrap();
    symlink(crew.vault(), crew.open(OWNER).join("paper")).unwrap();
    share(&crew, OWNER, "../researcher1/paper/cohort.csv --with subadmin").fails(FAILED, "is a link");
    share(&crew, WRITER, "../researcher2/ours --with admin").fails(DENIED, "only a group's owner");
}
