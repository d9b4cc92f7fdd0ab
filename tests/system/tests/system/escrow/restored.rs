//! A restore undoes a recovery, which is then made again.

use strongroom_system_tests::{DENIED, INTEGRITY, Outcome, assert_holds, save, trial};

use super::Site;

const FINISH: &str = "strongroom recover finish";

impl Site {
    fn restore(&self, backups: &str) {
        self.down();
        self.strongroomd(&format!("restore {backups} server --replace")).succeeds();
        self.start_daemons();
    }

    /// Mounts a group, checks that it has its first file, adds `new` if there is one, and unmounts it.
    #[track_caller]
    fn visit(&self, account: &str, arguments: &str, new: Option<&str>) {
        let folder = self.scratch("group");
        self.mount(account, arguments, &folder).succeeds();
        new.into_iter().for_each(|name| save(&folder.join(name), name.as_bytes()).unwrap());
        assert_holds(&folder.join("first"), b"first");
        self.run(account, "strongroom unmount ../group").succeeds();
    }

    fn pin_researcher1(&self, colleague: &str) -> Outcome {
        self.run(colleague, "strongroom colleague pin researcher1")
    }
}

#[test]
fn a_recovery_that_is_finished_again_names_the_groups_that_were_rolled_back_and_they_open() {
    let site = Site::of(trial!());
    for (owner, group, member) in
        [("researcher2", "theirs", "researcher1"), ("researcher1", "own", "researcher2")]
    {
        site.run(owner, &format!("strongroom group create {group}")).succeeds();
        site.run(owner, &format!("strongroom group add {group} {member} --write")).succeeds();
        site.visit(member, group, Some("first"));
    }
    site.deliver(&site.lose_key());
    site.strongroomd("backup server backups").succeeds();
    site.run("researcher1", FINISH).succeeds();
    site.visit("researcher1", "theirs", Some("lost"));
    site.mount("researcher1", "home", &site.vault()).succeeds();
    save(&site.vault().join("lost"), b"lost").unwrap();
    site.restore("backups");

    let again = site.run("researcher1", FINISH);
    for group in ["theirs", "own"] {
        site.visit("researcher1", &format!("{group} --accept-rollback --read-only"), None);
    }
    assert!(
        !again.stdout.contains("as before") && again.stderr.contains("one of your vaults is older"),
        "{}",
        again.stderr
    );
    again.fails(INTEGRITY, "has not been given back researcher1/own, researcher2/theirs");

    site.mount("researcher1", "theirs --accept-rollback", &site.scratch("group"))
        .fails(INTEGRITY, "until researcher2 has mounted it");
    for (group, owner, member) in
        [("theirs", "researcher2", "researcher1"), ("own", "researcher1", "researcher2")]
    {
        for account in [owner, member] {
            site.visit(account, &format!("{group} --accept-rollback"), Some(account));
        }
        site.visit("researcher1", group, Some("last"));
        let members = site.run("researcher2", &format!("strongroom group list {group}")).succeeds();
        assert!(members.contains(&site.public_keys("researcher1").words()), "{members}");
    }
    site.run("researcher1", FINISH).succeeds();
    site.verify().succeeds();
}

#[test]
fn colleagues_follow_a_second_recovery_of_the_same_lost_key_and_never_go_back_to_the_first() {
    let site = Site::of(trial!());
    let recover = || {
        site.deliver(&site.lose_key());
        site.run("researcher1", FINISH).succeeds();
        site.public_keys("researcher1").words()
    };
    site.pin_researcher1("researcher2").succeeds();
    site.pin_researcher1("admin").succeeds();
    site.strongroomd("backup server before").succeeds();
    let second = recover();
    assert!(site.pin_researcher1("researcher2").succeeds().contains(&second));
    site.strongroomd("backup server between").succeeds();

    site.restore("before");
    let third = recover();
    for colleague in ["researcher2", "admin"] {
        assert!(site.pin_researcher1(colleague).succeeds().contains(&third));
    }
    site.restore("between");
    site.pin_researcher1("researcher2").fails(INTEGRITY, "has been retired");
    site.pin_researcher1("admin").fails(INTEGRITY, "no recovery order vouches for that");
}

#[test]
fn a_key_that_was_reported_lost_after_the_backup_stays_shut_out() {
    let site = Site::of(trial!());
    let log_in = || site.run("researcher1", "strongroom login");
    site.strongroomd("backup server backups").succeeds();
    let paper = site.order(&site.start_on_a_new_laptop());
    for _ in 0..2 {
        site.restore("backups");
        log_in().fails(DENIED, &format!("order {} has shut it out. A restore has undone", paper.id));
    }
    site.await_record("--action recovery.shut-out --object researcher1");
    site.admin("escrow readmit researcher1 --reason found").succeeds();
    site.restore("backups");
    log_in().succeeds();

    std::fs::remove_dir_all(site.path("home/laptop")).unwrap();
    site.deliver(&site.start_on_a_new_laptop());
    site.run("laptop", FINISH).succeeds();
    site.restore("backups");
    log_in().fails(DENIED, "this key was reported lost");
}

#[test]
fn an_order_that_was_cancelled_after_the_backup_stays_cancelled() {
    let site = Site::of(trial!());
    let paper = site.deliver(&site.start_on_a_new_laptop());
    site.strongroomd("backup server backups").succeeds();
    site.cancel(&paper);
    site.restore("backups");
    site.admin(&format!("order cancel {} --reason again", paper.id)).fails(DENIED, "the order is cancelled");
    site.run("laptop", FINISH).fails(DENIED, "your new identity cannot take over");
}

#[test]
fn a_restore_does_not_let_a_key_that_was_lost_in_its_turn_finish_its_own_recovery_again() {
    let site = Site::of(trial!());
    let first = site.deliver(&site.lose_key());
    site.strongroomd("backup server backups").succeeds();
    site.run("researcher1", FINISH).succeeds();
    site.order(&site.start_on_a_new_laptop());
    site.restore("backups");
    site.run("researcher1", FINISH).fails(DENIED, "your new identity cannot take over");
    site.await_record(&format!("--action order.cancel --object {}", first.id));
}
