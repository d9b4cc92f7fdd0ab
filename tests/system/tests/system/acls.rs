//! POSIX ACLs, compared with those of the disk under the trial.

use std::fs;
use std::path::Path;
use std::process::Command;

use strongroom_system_tests::{Run, as_root, can_be_root, skip, trial};

use crate::conformance::may_allow_others;
use crate::rescue::{rescue, unlock};

const LAB_FOLDER: &str = "set -e; umask 077
    mkdir lab plain; setfacl -m u:1:rx,d:u:1:rw,d:g:2:rwx,d:o::r lab; setfacl -d -m o::rx plain
    touch lab/new plain/new alone; mkdir lab/inner; mkfifo lab/pipe; ln -s new lab/link; touch lab/inner/deep
    install -m 640 /dev/null lab/installed; touch lab/masked; chmod 650 lab/masked
    touch lab/stripped; setfacl -b lab/stripped; mkdir lab/ended; setfacl -k lab/ended; setfacl -k lab/ended
    touch moved; mv moved lab/; touch minimal; setfacl --set u::rw,g::r,o::- minimal
    echo private >private; setfacl -m u:1:r private; cp -p private copy; cp -p alone lab/kept; cp -a lab again";

fn shell(folder: &Path, script: &str) -> String {
    Command::new("sh").args(["-c", script]).current_dir(folder).outcome().succeeds()
}

fn rights_under(folder: &Path) -> String {
    shell(
        folder,
        "find . -mindepth 1 ! -type l | sort | xargs getfacl --numeric; find . -mindepth 1 -printf '%p %m\\n' | sort",
    )
}

#[test]
fn acls_are_inherited_masked_copied_restored_and_rescued_as_on_a_local_disk() {
    let trial = trial!("setfacl", "age", "b3sum", "python3", "script");
    let (disk, top) = (trial.scratch("disk"), trial.vault().join("top"));
    fs::create_dir(&top).unwrap();
    [&disk, &top].into_iter().for_each(|folder| drop(shell(folder, LAB_FOLDER)));
    let expected = rights_under(&disk);
    assert!(expected.contains("user:1:rw-\t#effective:r--"), "{expected}");
    assert_eq!(rights_under(&top), expected);
    trial.restart();
    assert_eq!(rights_under(&top), expected);

    // What comes back has its own lists, and none of its new folder's.
    trial.run("researcher1", "strongroom snapshot create home then").succeeds();
    shell(&trial.vault(), "setfacl -m u:1:rx .; mkdir open; setfacl -d -m u:7:rwx open");
    trial.run("researcher1", "strongroom snapshot restore home then top --to open/top").succeeds();
    assert_eq!(rights_under(&trial.vault().join("open/top")), expected);
    trial.check_vault().succeeds();
    assert!(trial.records("--action file.attributes --outcome failed").is_empty());

    trial.down();
    unlock(&trial);
    rescue(trial.root(), "out").succeeds();
    assert_eq!(rights_under(&trial.path("out/top")), expected);
    assert_eq!(shell(trial.root(), "stat -c %a out"), "700\n");
}

#[test]
fn the_kernel_enforces_an_acl_on_other_unix_users() {
    let trial = trial!("setfacl", "setpriv");
    if !may_allow_others() {
        return skip("it needs root, or user_allow_other in /etc/fuse.conf");
    }
    if !can_be_root() {
        return;
    }
    trial.unmount("").succeeds();
    trial.mount("researcher1", "home --allow-other", &trial.vault()).succeeds();
    let read_as = |uid: u32| {
        let mut cat = as_root("setpriv");
        cat.args([format!("--reuid={uid}"), format!("--regid={uid}")]).args([
            "--clear-groups",
            "cat",
            "notes",
        ]);
        cat.current_dir(trial.vault()).outcome()
    };
    shell(&trial.vault(), "umask 077; echo seen >notes; setfacl -m u:1:r notes");
    assert_eq!(read_as(1).succeeds(), "seen\n");
    read_as(2).fails(1, "Permission denied");
    shell(&trial.vault(), "chmod g= notes");
    read_as(1).fails(1, "Permission denied");
}

#[test]
fn a_shared_copy_keeps_its_acl() {
    let trial = trial!("setfacl");
    shell(&trial.vault(), "umask 077; mkdir given; echo seen >given/notes; setfacl -m u:1:r given/notes");
    let said =
        trial.run("researcher1", "strongroom share mnt/researcher1/given --with researcher2").succeeds();
    trial.mount("researcher2", said.split([' ', ',']).nth(2).unwrap(), &trial.scratch("theirs")).succeeds();
    assert_eq!(rights_under(&trial.scratch("theirs")), rights_under(&trial.vault()));
}
