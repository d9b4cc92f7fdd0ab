//! What a member's client takes from nobody: other keys, older member lists, and another group under a known name.

use std::fs;

use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Hash, RandomId, Timestamp};
use strongroom_keys::Identity;
use strongroom_system_tests::{
    DENIED, INTEGRITY, Run, SERVER, Signal, assert_holds, copy_over, save, trial, wait_until,
};
use strongroom_vault_format::{Keyring, MemberChange, MemberList};

use super::{Lab, OWNER, READER, WRITER, await_contents};

impl Lab {
    fn words_of(&self, account: &str) -> String {
        self.client(account).identity().unwrap().public().words()
    }

    /// Copies the registry and the group's folder while the service is stopped.
    fn copy_state(&self, from: impl Fn(&str) -> std::path::PathBuf, to: impl Fn(&str) -> std::path::PathBuf) {
        self.process(SERVER).end_with(Signal::TERM);
        for part in ["server", "store"] {
            copy_over(&from(part), &to(part));
        }
        self.up();
    }

    fn keep(&self) {
        self.unmount("").succeeds();
        self.copy_state(|part| self.path(part), |part| self.path(&format!("{part}-kept")));
        self.unmount("").succeeds();
    }

    fn roll_back(&self) {
        // The owner's home vault has moved on too, and is not the subject here.
        copy_over(
            &self.stored_vault_of_home(),
            &self.path("store-kept").join(self.stored_vault_of_home().file_name().unwrap()),
        );
        self.copy_state(|part| self.path(&format!("{part}-kept")), |part| self.path(part));
    }

    fn stored_vault_of_home(&self) -> std::path::PathBuf {
        self.path("store")
            .join(self.await_record("--action vault.create --object researcher1/home").vault.unwrap())
    }
}

#[test]
fn a_key_is_pinned_at_first_use_and_another_under_that_name_is_refused_and_reported() {
    let crew = Lab::of(trial!("sqlite3"));
    assert!(crew.try_mount(WRITER, "crew").stderr.contains(&crew.words_of(OWNER)));
    assert!(crew.run(OWNER, "strongroom colleague list").succeeds().contains(&crew.words_of(WRITER)));
    let add_admin =
        |words: String| crew.command(OWNER, "strongroom group add crew admin --words").arg(words).outcome();
    add_admin(crew.words_of(READER)).fails(INTEGRITY, "has other words");
    add_admin(crew.words_of("admin").to_uppercase().replace(' ', ", ")).succeeds();

    let false_key = Identity::generate().public();
    crew.sql(
        "server/registry.db",
        &format!("UPDATE accounts SET recipient = '{}' WHERE name = 'subadmin'", false_key.recipient),
    );
    crew.group(OWNER, "create second").succeeds();
    crew.group(OWNER, "add second subadmin").fails(INTEGRITY, "no recovery order vouches");
    crew.run(OWNER, "strongroom share mnt/researcher1 --with subadmin")
        .fails(INTEGRITY, "no recovery order vouches");
    crew.run(OWNER, "strongroom colleague pin subadmin").fails(INTEGRITY, "no recovery order vouches");
    // Those three, and the wrong words.
    crew.await_records(4, "--action client.group --outcome denied");
    crew.await_record("--action audit.alert --object researcher1");
    // Without the pin, the member list itself still knows the member's key.
    crew.run(OWNER, "strongroom colleague forget subadmin").succeeds();
    assert!(crew.group(OWNER, "add crew subadmin --write").stderr.contains("no recovery order vouches"));
}

#[test]
fn a_recovered_member_and_a_recovered_owner_get_their_groups_back_under_a_new_epoch() {
    let crew = Lab::of(trial!());
    let reader = crew.open(READER);
    for account in [WRITER, OWNER] {
        save(&crew.open(account).join(format!("{account}-before")), b"before").unwrap();
        crew.close(account);
        let words = crew.words_of(account);
        crew.control("recovery").arg(account).outcome().succeeds();
        assert!(!crew.group(READER, "list crew").succeeds().contains(&words));
        let folder = crew.open(account);
        assert_holds(&folder.join("researcher2-before"), b"before");
        save(&folder.join(account), b"after").unwrap();
        await_contents(&reader.join(account), b"after");
    }
    let epochs: Vec<_> = crew
        .await_records(4, "--action vault.roster --outcome ok")
        .iter()
        .map(|record| record.details["epoch"].clone())
        .collect();
    assert_eq!(epochs, ["1", "1", "2", "3"]);
    crew.group(OWNER, "remove crew researcher2").succeeds();
    crew.group(OWNER, "add crew researcher2").succeeds();
    assert!(crew.records("--action client.group").is_empty());

    crew.strongroomd("backup server backups").succeeds();
    let earlier = crew.command(OWNER, "find backups -name keyring.before-*").outcome().succeeds();
    assert_eq!(earlier.lines().count(), 2, "{earlier}");
}

#[test]
fn a_bare_name_means_a_mounted_group_only_until_the_member_has_a_vault_of_that_name() {
    let crew = Lab::of(trial!());
    crew.try_mount(WRITER, "researcher1/crew").succeeds();
    let snapshot = |line: &str| crew.run(WRITER, &format!("strongroom snapshot {line}")).succeeds();
    snapshot("create crew first");
    crew.close(WRITER);
    crew.open(WRITER);
    crew.run(WRITER, "strongroom vault create crew").succeeds();
    snapshot("create crew second");
    let of_the_group = snapshot("list researcher1/crew");
    assert!(of_the_group.contains("first") && !of_the_group.contains("second"), "{of_the_group}");
    assert!(snapshot("list researcher2/crew").contains("second"));
}

#[test]
fn a_removal_cannot_be_rolled_back_even_for_a_member_who_never_saw_it() {
    let crew = Lab::of(trial!());
    crew.group(OWNER, "add crew admin --write").succeeds();
    save(&crew.open("admin").join("file"), b"kept").unwrap();
    crew.close("admin");
    crew.keep();
    crew.group(OWNER, "remove crew researcher2").succeeds();
    crew.roll_back();
    for account in [OWNER, "admin", READER] {
        crew.try_mount(account, "crew").fails(INTEGRITY, "member list has been rolled back");
    }

    crew.try_mount("admin", "crew --accept-rollback").fails(INTEGRITY, "until researcher1 has mounted it");
    crew.try_mount(READER, "crew --accept-rollback").succeeds();
    assert!(
        crew.try_mount(OWNER, "crew --accept-rollback")
            .stderr
            .contains("brought researcher2 back, who is now removed again")
    );
    crew.try_mount(WRITER, "researcher1/crew").fails(DENIED, "no role reads");
    assert_holds(&crew.open("admin").join("file"), b"kept");
}

#[test]
fn a_mount_from_which_the_service_keeps_a_removal_finds_out_and_ends() {
    let crew = Lab::of(trial!());
    crew.group(OWNER, "add crew admin --write").succeeds();
    crew.open("admin");
    crew.keep();
    let mount = crew.mount_of("admin");
    mount.signal(Signal::STOP);
    crew.group(OWNER, "remove crew researcher2").succeeds();
    crew.roll_back();
    mount.signal(Signal::CONT);
    // Its own commits on the fork must not drown out the news.
    wait_until("the mount to end", || {
        save(&crew.root().with_file_name("admin").join("file"), b"").is_err() && !mount.is_alive()
    });
    crew.await_record("--action mount.integrity --actor admin");
}

#[test]
fn a_group_cannot_be_passed_off_as_a_users_own_vault() {
    let crew = Lab::of(trial!("sqlite3"));
    crew.run(WRITER, "strongroom vault create crew").succeeds();
    crew.run(READER, "strongroom vault create crew").succeeds();
    save(&crew.open(WRITER).join("private"), b"").unwrap();
    crew.close(WRITER);
    crew.down();
    crew.sql(
        "server/registry.db",
        "DELETE FROM directory WHERE name IN ('researcher2/crew', 'subadmin/crew')",
    );
    crew.up();
    crew.try_mount(READER, "crew").fails(INTEGRITY, "in place of your own vault");
    crew.await_record("--action mount.integrity --actor subadmin");
    fs::remove_dir_all(crew.path("home/researcher2/vaults")).unwrap();
    crew.try_mount(WRITER, "crew").fails(INTEGRITY, "in place of your own vault");
}

#[test]
fn no_members_false_report_holds_up_the_owner() {
    let crew = Lab::of(trial!());
    let (client, vault) =
        (crew.client(WRITER), crew.stored().file_name().unwrap().to_str().unwrap().parse().unwrap());
    let keyring = Keyring::parse(&fs::read(crew.stored().join("keyring.json")).unwrap()).unwrap();
    let member_list =
        Keyring::verify(&keyring, crew.site().id(), vault).unwrap().membership().unwrap().clone();
    let (account, parent) = (client.profile().account.clone(), member_list.mark().digest);
    let after = member_list.after();
    let usurpation = MemberList {
        vault,
        parent,
        signer: account.clone(),
        time: Timestamp::now(),
        after,
        change: MemberChange::HandOver { account: account.clone() },
        new_epoch: None,
    };
    let event = |action| Event::now(Action::named(action)).by(&account).in_vault(vault);
    let events = [
        event("client.roster")
            .with("parent", parent)
            .with_long("signed", client.sign(&usurpation).unwrap().to_json()),
        event("mount.commit")
            .with("sequence", 1 << 30)
            .with("commit", Hash::ZERO)
            .with("term", RandomId::generate())
            .with("group", member_list.founding()),
    ];
    crew.report_as(&client, &events);

    crew.try_mount(READER, "crew").fails(INTEGRITY, "there was a commit 1073741824");
    crew.group(OWNER, "remove crew researcher2").succeeds();
    crew.open(READER);
}

#[test]
fn accepting_a_rollback_takes_away_again_the_rights_that_it_had_given_back() {
    let crew = Lab::of(trial!());
    crew.keep();
    crew.group(OWNER, "add crew researcher2").succeeds();
    crew.roll_back();
    let accepted = crew.try_mount(OWNER, "crew --accept-rollback");
    assert!(accepted.stderr.contains("given researcher2 more rights"), "{}", accepted.stderr);
    let refusal = save(&crew.open(WRITER).join("file"), b"").unwrap_err();
    assert_eq!(refusal.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
}
