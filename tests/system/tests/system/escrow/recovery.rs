//! Recoveries that go through, and what they leave.

use std::fs;
use std::io::ErrorKind;

use strongroom_api::escrow::Contribution;
use strongroom_api::routes;
use strongroom_client::{Call, Method};
use strongroom_common::FailureKind;
use strongroom_escrow::Delivery;
use strongroom_keys::{Identity, KeyFile, Signed};
use strongroom_system_tests::{
    AUDITD, Browser, DENIED, FAILED, INTEGRITY, Signal, UNAVAILABLE, USAGE, files_holding, is_mounted, save,
    trial, wait_until,
};
use strongroom_test_assertions::{assert_fails_with, assert_refused};
use strongroom_vault_format::Keyring;

use super::{DESIGNATED, NOTES, QUORUMS, Rogue, Site};
use crate::totp::{Authenticator, unattended, with_code};

#[test]
fn after_a_recovery_the_old_key_opens_nothing_new_and_the_new_one_is_escrowed() {
    let site = Site::of(trial!("sqlite3"));
    site.run("researcher1", "strongroom vault create scans --project study").succeeds();
    site.run("subadmin", "strongroom-admin project remove study researcher1").succeeds();
    let (thief, old) = (site.client("researcher1"), site.identity("researcher1"));
    thief.session().unwrap();
    let escrow_before = site.registry("SELECT signed FROM escrows WHERE account = 'researcher1'");

    site.assert_recovers_with(&QUORUMS);
    assert_refused(
        thief.list(strongroom_api::Listed::Vaults, &Default::default()),
        FailureKind::Denied,
        "that name and that key",
    );
    assert_ne!(site.registry("SELECT signed FROM escrows WHERE account = 'researcher1'"), escrow_before);
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "0");
    assert_eq!(
        site.await_records(2, "--action vault.rekey --outcome ok").len(),
        2,
        "a vault that is closed to its owner follows too"
    );

    save(&site.vault().join("later"), b"after").unwrap();
    site.down();
    let store = site.path("store").join(site.read_vault_id());
    let keyring: Signed<Keyring> =
        serde_json::from_slice(&fs::read(store.join("keyring.json")).unwrap()).unwrap();
    let sealed = keyring.unverified().unwrap().epoch_keys;
    assert_fails_with(old.decryption.decrypt(&sealed), "No matching keys");
    let epochs =
        String::from_utf8(site.identity("researcher1").decryption.decrypt(&sealed).unwrap().to_vec())
            .unwrap();
    let opens = |epoch: usize, pack: &std::path::Path| {
        strongroom_keys::DecryptionKey::from_age_text(epochs.lines().nth(epoch).unwrap())
            .unwrap()
            .decrypt(&fs::read(pack).unwrap())
            .is_ok()
    };
    let newest = strongroom_system_tests::paths_under(&store.join("data"), &[])
        .into_iter()
        .filter(|path| path.is_file())
        .max()
        .unwrap();
    assert!(opens(1, &newest) && !opens(0, &newest));
    for secret in old.to_secret_text().lines().skip(1) {
        assert_eq!(files_holding(secret, site.root(), &[]), Vec::<std::path::PathBuf>::new());
    }
    site.up();
    site.check_vault().succeeds();
    site.verify().succeeds();
}

impl Site {
    fn read_vault_id(&self) -> String {
        self.registry("SELECT id FROM vaults WHERE owner = 'researcher1' AND name = 'home'")
    }
}

#[test]
fn status_says_whom_a_recovery_waits_for_and_its_transcript_cannot_be_altered() {
    let site = Site::of(trial!());
    let paper = site.request(&site.lose_key());
    let waits =
        |whom: &str| assert!(site.status().contains(&format!("It waits for {whom}")), "{}", site.status());
    waits("sitekey to run");
    let paper = site.sign(paper);
    site.execute(&paper).succeeds();
    site.release_all(&QUORUMS[..5], &paper);
    waits("1 more of group c (escrow-c2, escrow-c3)");
    assert!(
        site.officer("escrow-b3", "list --csv --columns name,state")
            .succeeds()
            .contains("researcher1,in-recovery\nresearcher2,escrowed")
    );
    site.officer("escrow-c3", &format!("release --words {}", paper.words)).succeeds();
    waits("escrow-a1 to run");
    site.assert_completes(&paper);

    site.run("escrow-b3", &format!("strongroom-ceremony transcript {:.6} --out transcript", paper.id))
        .succeeds();
    let (printed, verify) = (
        site.read("transcript"),
        format!("strongroom-ceremony verify transcript --site site.json --issuer {}", site.issuer()),
    );
    for step in [
        "superadmin requested",
        "sitekey had signed",
        "escrow-c3 confirmed",
        "escrow-a1 rebuilt",
        "researcher1 gave their vaults new keys",
    ] {
        assert!(printed.contains(step), "{step}: {printed}");
    }
    assert!(site.run("auditor", &verify).succeeds().contains("completed"));
    fs::write(site.path("transcript"), printed.replacen("escrow-c3", "escrow-c2", 1)).unwrap();
    site.run("auditor", &verify).fails(INTEGRITY, "not the one that was signed");
    for action in ["order.request", "order.execute", "recovery.release", "recovery.deliver"] {
        site.await_record(&format!("--action {action} --object {} --outcome ok", paper.id));
    }
}

#[test]
fn a_damaged_repeated_or_foreign_share_is_named_and_another_member_stands_in() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.order(&site.lose_key());
    let [a1, a2, b1, b2, c2] =
        ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b2", "escrow-c2"].map(|name| Rogue::new(&site, name));
    site.release_all(&["escrow-a1", "escrow-b1", "escrow-c1"], &paper);
    let mut damaged = a2.share("researcher1").1;
    damaged[30] ^= 1;
    a2.release(&paper, &damaged, &a1).unwrap();
    b2.release(&paper, &b1.share("researcher1").1, &a1).unwrap();
    c2.release(&paper, &c2.share("researcher2").1, &a1).unwrap();

    let refused = site.finish(&paper);
    for named in [
        "escrow-a2's share of researcher1's escrow is damaged",
        "escrow-b2's share of researcher1's escrow repeats escrow-b1's",
        "escrow-c2's share of researcher1's escrow is foreign",
    ] {
        assert!(refused.stderr.contains(named), "{}", refused.stderr);
        site.assert_recorded("escrow.fault", named);
    }
    refused.fails(INTEGRITY, "another member has stood in");
    site.registry(
        "UPDATE holders SET share = substr(share, 1, length(share) - 1) WHERE member = 'escrow-a3'",
    );
    site.release("escrow-a3", &paper)
        .fails(INTEGRITY, "escrow-a3's share of researcher1's escrow is damaged");
    site.release_all(&["escrow-a2", "escrow-b3", "escrow-c3"], &paper);
    site.assert_completes(&paper);
}

#[test]
fn a_share_is_blamed_once_and_only_if_it_was_released() {
    let site = Site::of(trial!());
    let paper = site.order(&site.lose_key());
    let [a1, a2, b1, c1] =
        ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-c1"].map(|name| Rogue::new(&site, name));
    site.release_all(&["escrow-b1", "escrow-c1"], &paper);
    for holder in [&a2, &b1, &b1, &c1] {
        a1.blame(&paper, holder).unwrap();
    }
    site.assert_recorded("escrow.fault", "escrow-c1's share");
    let faults = site.records("--action escrow.fault");
    assert_eq!(
        Vec::from_iter(faults.iter().map(|fault| &fault.details["holder"])),
        ["escrow-b1", "escrow-c1"]
    );
}

#[test]
fn members_may_pass_one_laptop_round() {
    let site = Site::of(trial!());
    site.add_home("laptop");
    fs::create_dir(site.path("home/laptop/escrow")).unwrap();
    let paper = site.order(&site.lose_key());
    for member in QUORUMS {
        fs::rename(
            site.path(&format!("home/{member}/escrow/{member}")),
            site.path(&format!("home/laptop/escrow/{member}")),
        )
        .unwrap();
    }
    site.officer("laptop", "drill").fails(USAGE, "say who you are with --as");
    let as_member = |member: &str, line: &str| {
        site.officer("laptop", &format!("{line} --as {member} --passphrase-file home/{member}/passphrase"))
    };
    QUORUMS
        .iter()
        .for_each(|member| drop(as_member(member, &format!("release --words {}", paper.words)).succeeds()));
    as_member(DESIGNATED, "finish --yes").succeeds();
    site.run("researcher1", "strongroom recover finish").succeeds();
}

#[test]
fn in_a_waiting_period_the_user_is_told_and_nothing_is_released() {
    let site = Site::of(trial!());
    let line = site.start_on_a_new_laptop();
    let request = |wait| format!("{line} --wait {wait}");
    let paper = site.order(&request("48h"));
    site.run("researcher1", "strongroom login").fails(DENIED, "recovery of researcher1's lost key");
    site.assert_refused(site.release("escrow-b1", &paper), "escrow.fetch", "waiting period");
    site.admin(&format!("order cancel {} --reason objected", paper.id)).succeeds();
    site.admin("escrow readmit researcher1 --reason objected").succeeds();
    assert_eq!(site.run("researcher1", "strongroom login").stderr, "");

    let paper = site.order(&request("2s"));
    wait_until("the waiting period to end", || site.release("escrow-b1", &paper).code == Some(0));
}

#[test]
fn lawful_access_reads_on_the_record_and_changes_nothing_for_the_user() {
    let site = Site::of(trial!("sqlite3", "chromium", "chromedriver"));
    let (folder, stored) = (site.scratch("counsel"), || {
        site.registry("SELECT * FROM accounts, escrows WHERE name = 'researcher1' AND account = name")
    });
    let (before, access) = (
        stored(),
        format!(
            "recovery researcher1 --designated {DESIGNATED} --reason subpoena --lawful-access admin --until 7d"
        ),
    );
    site.assert_refused(
        site.try_request(&format!("{access} --to home/subadmin/public.json")).0,
        "order.request",
        "the receiving key is not admin's",
    );
    let paper = site.order(&format!("{access} --to home/admin/public.json"));
    site.release_all(&QUORUMS, &paper);
    site.mount("admin", "researcher1/home --read-only", &folder).fails(DENIED, "another person's vault");
    site.finish(&paper).succeeds();

    site.mount("superadmin", "researcher1/home --read-only", &folder).fails(DENIED, "another person's vault");
    site.mount("admin", "researcher1/home", &folder).fails(DENIED, "for reading only");
    site.mount("admin", "researcher1/home --read-only", &folder).succeeds();
    assert_eq!(fs::read_to_string(folder.join("notes")).unwrap(), NOTES);
    assert_eq!(fs::write(folder.join("planted"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    site.await_record("--actor admin --action file.open --object researcher1/home --path /notes");

    site.run("admin", "strongroom unmount --all").succeeds();
    let browser = Browser::start();
    let app = site.open_researchers_app("admin", &browser);
    browser.click_beside("Open as a folder", "by an order");
    browser.await_text("The vault is open as");
    browser.inspect("home-by-order");
    browser.click_beside("Files", "by an order");
    browser.go("notes", "researcher1/home / notes");
    browser.go("Show as text", NOTES);
    app.process.end_with(Signal::TERM);
    site.run("admin", "strongroom unmount --all").succeeds();
    site.mount("admin", "researcher1/home --read-only", &folder).succeeds();

    let delivery: strongroom_keys::Signed<strongroom_escrow::Delivery> =
        serde_json::from_str(&site.registry("SELECT delivery FROM orders WHERE delivery IS NOT NULL"))
            .unwrap();
    let delivered =
        site.identity("admin").decryption.decrypt(&delivery.unverified().unwrap().sealed).unwrap();
    assert_fails_with(Identity::from_secret_text(&delivered), "not a Strongroom key file");
    save(&site.vault().join("more"), b"still mine").unwrap();
    assert_eq!((stored(), site.run("researcher1", "strongroom login").stderr), (before, String::new()));

    let why = |asker| site.run(asker, "strongroom-admin why admin vault.read researcher1/home").stdout;
    assert!(why("superadmin").contains("has it until"));
    site.admin("user profile researcher2 admin").succeeds();
    assert!(why("researcher2").contains("another person's vault"), "{}", why("researcher2"));

    // The end of one order leaves what another gives.
    let second = site.order(&format!("{access} --to home/admin/public.json"));
    site.release_all(&QUORUMS, &second);
    site.finish(&second).succeeds();
    site.admin(&format!("order cancel {} --reason done", paper.id)).succeeds();
    assert!(why("superadmin").contains("has it until"));
    site.admin(&format!("order cancel {} --reason done", second.id)).succeeds();
    wait_until("the reader to be cut off", || !is_mounted(&folder));
}

#[test]
fn whoever_has_lost_key_and_phone_takes_over_and_can_do_nothing_until_they_have_enrolled() {
    let site = Site::of(trial!("oathtool"));
    site.admin("user role researcher1 sub-admin").succeeds();
    let paper = site.order(&site.lose_key());
    site.release_all(&QUORUMS, &paper);
    site.finish(&paper).succeeds();
    site.admin("settings require-totp admins").succeeds();
    site.run("researcher1", "strongroom recover finish").fails(DENIED, "strongroom totp enroll");
    let mut app = Authenticator::enroll(&site, "researcher1");
    with_code(&site, "researcher1", "strongroom recover finish", &app.code()).succeeds();
    site.up();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
}

#[test]
fn a_recovered_key_still_has_to_pass_the_second_factor() {
    let site = Site::of(trial!("oathtool"));
    let mut app = Authenticator::enroll(&site, "researcher1");
    let paper = site.order(&site.lose_key());
    site.release_all(&QUORUMS, &paper);
    site.finish(&paper).succeeds();
    unattended(&site, "researcher1", "strongroom recover finish").fails(DENIED, "a one-time code is needed");
    site.assert_recorded("session.code-wanted", "one-time code");
    site.assert_refused(
        with_code(&site, "researcher1", "strongroom recover finish", "1"),
        "session.login",
        "code is wrong",
    );
    assert!(
        site.records("--action recovery.complete").is_empty()
            && site.records("--action recovery.collect").is_empty()
    );
    with_code(&site, "researcher1", "strongroom recover finish", &app.code()).succeeds();
}

#[test]
fn no_step_is_taken_while_the_audit_service_is_away() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.sign(site.request(&site.lose_key()));
    site.process(AUDITD).end_with(Signal::TERM);
    site.execute(&paper)
        .fails(UNAVAILABLE, "nothing was done: every step of escrow waits for the audit service");
    assert_eq!(site.registry("SELECT count(*) FROM orders WHERE stage = '\"executed\"'"), "0");
    site.down();
    site.start_daemons();
    site.execute(&paper).succeeds();
}

#[test]
fn after_a_restore_from_before_a_recovery_another_one_brings_the_vault_back() {
    let site = Site::of(trial!());
    site.strongroomd("backup server backups").succeeds();
    site.assert_recovers_with(&QUORUMS);
    save(&site.vault().join("later"), b"after the backup").unwrap();
    site.down();
    site.strongroomd("restore backups server --replace").succeeds();
    site.start_daemons();
    site.run("researcher1", "strongroom login").fails(DENIED, "that name and that key");

    let paper = site.order(&site.lose_key());
    site.release_all(&QUORUMS, &paper);
    site.finish(&paper).succeeds();
    site.run("researcher1", "strongroom recover finish").succeeds();
    site.mount("researcher1", "home", &site.vault()).fails(INTEGRITY, "rolled back");
    site.mount("researcher1", "home --accept-rollback", &site.vault()).succeeds();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
    site.verify().succeeds();
}

#[test]
fn a_false_delivery_costs_no_escrow_and_another_order_puts_it_right() {
    let site = Site::of(trial!());
    let (paper, rogue) = (site.order(&site.lose_key()), Rogue::new(&site, DESIGNATED));
    site.release_all(&QUORUMS, &paper);
    let deliver = |sealed| {
        let delivery = rogue.sign(&Delivery { order: paper.id.parse().unwrap(), sealed });
        rogue.post::<()>(routes::CONTRIBUTIONS, &Contribution::Delivery(delivery))
    };
    assert_refused(deliver(vec![0; 20_000]), FailureKind::Invalid, "a delivery is at most");
    deliver(b"nonsense".to_vec()).unwrap();
    site.run("researcher1", "strongroom recover finish").fails(INTEGRITY, "still in escrow");
    assert!(site.run("researcher1", "strongroom login").stderr.contains("recovery is not finished"));
    let concluded =
        site.client("researcher1").call(Method::DELETE, routes::RECOVERED, Call::receive_json::<bool>);
    assert_refused(concluded, FailureKind::Denied, "still under the key that was lost");
    assert!(
        site.admin("escrow list --csv --columns name,state")
            .succeeds()
            .contains("researcher1,of-retired-key")
    );

    let paper = site.order(
        "recovery researcher1 --to home/researcher1/public.json --designated escrow-b1 --reason again",
    );
    site.release_all(&QUORUMS, &paper);
    site.officer("escrow-b1", "finish --yes").succeeds();
    assert!(site.run("researcher1", "strongroom recover finish").stderr.contains("now in escrow"));
    site.up();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
    site.verify().succeeds();
}

#[test]
fn a_new_key_that_cannot_be_escrowed_is_not_listed_as_recoverable() {
    let site = Site::of(trial!());
    site.order("groups --remove escrow-c3");
    let paper = site.order(&site.lose_key());
    site.release_all(&QUORUMS, &paper);
    site.finish(&paper).succeeds();
    assert!(site.run("researcher1", "strongroom recover finish").stderr.contains("It has NOT been"));
    assert_eq!(site.admin("escrow list --csv --columns name").succeeds(), "name\nresearcher2\n");
    site.order(&format!("groups --add c={}", site.enrol("escrow-c4")));
    assert!(site.run("researcher1", "strongroom login").stderr.contains("now in escrow"));
}

#[test]
fn a_vault_with_a_damaged_keyring_and_journal_follows_its_owner_whole() {
    let site = Site::of(trial!("sqlite3"));
    let (paper, store) = (site.order(&site.lose_key()), site.path("store").join(site.read_vault_id()));
    site.release_all(&QUORUMS, &paper);
    site.down();
    let journals = strongroom_system_tests::paths_under(&store.join("journal"), &[]);
    let journal = journals.into_iter().find(|path| path.extension().is_some_and(|kind| kind == "log"));
    for file in [store.join("keyring.json"), journal.unwrap()] {
        let mut bytes = fs::read(&file).unwrap();
        bytes[200] ^= 1;
        fs::write(file, bytes).unwrap();
    }
    site.start_daemons();
    site.finish(&paper).succeeds();
    site.run("researcher1", "strongroom recover finish").succeeds();
    site.mount("researcher1", "home --accept-rollback", &site.vault()).succeeds();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
    site.check_vault().succeeds();
}

#[test]
fn a_vault_that_a_thief_left_unopenable_shuts_no_other_and_the_new_key_can_still_be_escrowed() {
    let site = Site::of(trial!());
    site.run("researcher1", "strongroom vault create junk").succeeds();
    let vault = site.await_record("--action vault.create --object researcher1/junk").vault.unwrap();
    let (store, stolen) =
        (site.path("store").join(vault), site.key::<Identity>("researcher1", "identity.age"));
    let keyring =
        Keyring::parse(&fs::read(store.join("keyring.json")).unwrap()).unwrap().unverified().unwrap();
    let junk =
        Signed::sign(&Keyring { epoch_keys: vec![0; 200], ..keyring }, site.site().id(), &stolen).unwrap();
    for copy in ["keyring.json", "keyring.copy"] {
        fs::write(store.join(copy), junk.to_json()).unwrap();
    }
    site.restart();

    let paper = site.order(&site.lose_key());
    site.release_all(&QUORUMS, &paper);
    site.finish(&paper).succeeds();
    site.run("researcher1", "strongroom recover finish")
        .fails(INTEGRITY, "a super-admin replaces your escrow");
    site.up();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
    site.admin("escrow remove researcher1 --reason thief").succeeds();
    site.admin("user escrow researcher1").succeeds();
    assert!(site.run("researcher1", "strongroom login").stderr.contains("now in escrow"));
}

#[test]
fn a_mount_under_the_lost_key_is_neither_taken_away_nor_cut_off_by_finishing() {
    let site = Site::of(trial!());
    fs::remove_file(site.path("home/researcher1/identity.age")).unwrap();
    site.run("researcher1", "strongroom recover start --work-factor 10").succeeds();
    site.run("researcher1", "strongroom recover finish").fails(FAILED, "is mounted under your old key");
    assert!(is_mounted(&site.vault()));
}
