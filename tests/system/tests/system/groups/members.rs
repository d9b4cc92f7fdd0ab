//! Who is in a group, who decides that, and what leaving takes away.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use serde_json::Value;
use strongroom_keys::DecryptionKey;
use strongroom_system_tests::{
    DENIED, FAILED, Outcome, Run, SOON, Seeded, Signal, assert_errno, assert_holds, copy_over, files_holding,
    paths_under, rescue_script, save, trial, wait_until,
};
use strongroom_test_assertions::assert_fails_with;
use strongroom_vault_format::Keyring;

use super::{Lab, OWNER, READER, WRITER, await_contents};

impl Lab {
    fn members(&self, account: &str) -> Vec<String> {
        let line = |line| {
            let member: Value = serde_json::from_str(line).unwrap();
            format!("{} {} {}", member["account"].as_str().unwrap(), member["owner"], member["write"])
        };
        self.group(account, "list crew --json").succeeds().lines().map(line).collect()
    }

    /// Every epoch's key that `account` has now.
    fn keys_of(&self, account: &str) -> Vec<DecryptionKey> {
        let keyring = Keyring::parse(&fs::read(self.stored().join("keyring.json")).unwrap())
            .unwrap()
            .unverified()
            .unwrap();
        let lines = |text: &[u8]| -> Vec<_> {
            str::from_utf8(text)
                .unwrap()
                .lines()
                .map(|line| DecryptionKey::from_age_text(line).unwrap())
                .collect()
        };
        let own = &keyring.group.unwrap().member_keys[&account.parse().unwrap()].0;
        let newest = lines(&self.client(account).identity().unwrap().decryption.decrypt(own).unwrap());
        lines(&newest[0].decrypt(&keyring.epoch_keys).unwrap())
    }

    /// All that `keys` open in the group's folder: packs, and the bodies of commits.
    fn opened_by(&self, keys: &[DecryptionKey]) -> Vec<u8> {
        let files = paths_under(&self.stored(), &[]).into_iter().filter_map(|path| fs::read(path).ok());
        let mut pieces = Vec::new();
        for file in files {
            let mut rest = &file[..];
            while let Some(frame) = rest.strip_prefix(b"SRFRAME\x01") {
                let [header, body] =
                    [0, 4].map(|at| u32::from_be_bytes(frame[at..at + 4].try_into().unwrap()) as usize);
                pieces.push(frame[8 + header..][..body].to_vec());
                rest = &frame[8 + header + body + 32..];
            }
            pieces.push(rest.to_vec());
        }
        pieces
            .iter()
            .flat_map(|piece| keys.iter().filter_map(|key| key.decrypt(piece).ok()))
            .flat_map(|text| text.to_vec())
            .collect()
    }

    fn rescue(&self, account: &str, store: &Path) -> Outcome {
        let (key, out) = (self.path(&format!("{account}.key")), self.scratch(&format!("rescued-{account}")));
        let secret = self.client(account).identity().unwrap().decryption.to_age_text();
        fs::write(&key, secrecy::ExposeSecret::expose_secret(&secret)).unwrap();
        Command::new(rescue_script()).args([store, &key, &out]).outcome()
    }
}

fn has(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn only_the_owner_decides_who_is_in_and_no_role_gets_in_unasked() {
    let crew = Lab::of(trial!());
    assert_eq!(
        crew.members(READER),
        ["researcher1 true true", "researcher2 false true", "subadmin false false"]
    );
    for line in ["add crew admin", "remove crew subadmin", "hand-over crew researcher2"] {
        crew.group(WRITER, line).fails(DENIED, "only a group's owner");
    }
    crew.run(WRITER, "strongroom vault charge crew lab").fails(DENIED, "only a group's owner");
    crew.run(READER, "strongroom vault rekey crew").fails(DENIED, "only a group's writers");
    for outsider in ["admin", "superadmin"] {
        crew.try_mount(outsider, "researcher1/crew").fails(DENIED, "no role reads");
        crew.group(outsider, "add researcher1/crew admin").fails(DENIED, "no role reads");
        crew.group(outsider, "list crew").fails(FAILED, "in no group");
        assert_eq!(crew.group(outsider, "list --json").succeeds(), "");
    }
    crew.group(OWNER, "add crew nobody").fails(FAILED, "no account nobody");
    crew.group(OWNER, "add crew admin --until 2020-01-01").fails(FAILED, "in the past");
    crew.group(OWNER, "remove crew researcher").fails(FAILED, "did you mean");
    crew.group(OWNER, "remove crew researcher1").fails(FAILED, "hands the group over");
    crew.group(OWNER, "leave crew").fails(DENIED, "hands a group over");
    crew.group(OWNER, "add home admin").fails(FAILED, "personal vault");
    for taken in ["crew", "CREVV", "home"] {
        crew.group("admin", &format!("create {taken}")).fails(FAILED, "taken");
    }
    crew.run("admin", "strongroom-admin user revoke researcher1 group.create,vault.share").succeeds();
    crew.group(OWNER, "create another").fails(DENIED, "lacks group.create");
    crew.group(OWNER, "add crew admin").fails(DENIED, "lacks vault.share");
    crew.group(OWNER, "remove crew subadmin").succeeds();
    let change = crew.await_record("--action vault.members --actor researcher1 --outcome ok");
    assert_eq!(
        (change.details["key"].as_str(), change.details["after"].as_str()),
        ("researcher2/left", "false")
    );
}

#[test]
fn a_removed_member_is_cut_off_and_their_keys_open_nothing_newer_nor_after_a_rekey_anything() {
    let crew = Lab::of(trial!("age", "python3"));
    let [one, other, reader] = [OWNER, WRITER, READER].map(|account| crew.open(account));
    let filler = Seeded::new("filler").bytes(9 << 20);
    save(&other.join("earlier-name"), &[b"earlier text", &filler[..]].concat()).unwrap();
    let (held, old_keys, their_mount) =
        (File::open(other.join("earlier-name")).unwrap(), crew.keys_of(WRITER), crew.mount_of(WRITER));
    crew.group(OWNER, "remove crew researcher2").succeeds();
    save(&one.join("later-name"), b"later text").unwrap();
    wait_until("their mount to end", || !their_mount.is_alive());
    assert_fails_with(std::os::unix::fs::FileExt::read_at(&held, &mut [0], 0), "not connected");
    crew.try_mount(WRITER, "researcher1/crew").fails(DENIED, "no role reads");
    await_contents(&reader.join("later-name"), b"later text");

    let finds = |keys: &[DecryptionKey]| {
        let opened = crew.opened_by(keys);
        ["earlier text", "later text", "later-name"].map(|text| has(&opened, text))
    };
    assert_eq!(finds(&old_keys), [true, false, false]);
    crew.close(OWNER);
    assert_eq!((finds(&old_keys), finds(&crew.keys_of(READER))), ([true, false, false], [true; 3]));

    crew.run(OWNER, "strongroom snapshot create crew kept").succeeds();
    crew.run(OWNER, "strongroom vault rekey crew").fails(FAILED, "--keep-snapshots");
    crew.run(OWNER, "strongroom snapshot delete crew kept").succeeds();
    crew.open(OWNER);
    assert!(
        crew.run(OWNER, "strongroom vault rekey crew")
            .succeeds()
            .contains("Everything in crew is under its newest key")
    );
    assert!(crew.opened_by(&old_keys).is_empty());
    assert_holds(&reader.join("earlier-name"), &[b"earlier text", &filler[..]].concat());
    crew.run(READER, "strongroom vault check crew").succeeds();

    crew.close(OWNER);
    crew.rescue(READER, &crew.stored()).succeeds();
    assert_holds(&crew.scratch("rescued-subadmin").join("later-name"), b"later text");
    crew.rescue(WRITER, &crew.stored()).fails(FAILED, "opens 0 of 1");
}

#[test]
fn a_removed_member_who_is_put_back_in_the_registry_gets_nothing_and_is_reported() {
    let crew = Lab::of(trial!("sqlite3"));
    let record =
        crew.sql("server/registry.db", "SELECT record FROM directory WHERE name = 'researcher1/crew'");
    crew.group(OWNER, "remove crew researcher2").succeeds();
    crew.down();
    crew.sql(
        "server/registry.db",
        &format!("UPDATE directory SET record = '{}' WHERE name = 'researcher1/crew'", record.trim()),
    );
    crew.up();
    crew.try_mount(WRITER, "crew").fails(DENIED, "security violation");
    assert!(crew.group(OWNER, "list crew").stderr.contains("makes researcher2 a member"));
}

#[test]
fn a_rekey_that_is_killed_goes_on_from_where_it_was() {
    let crew = Lab::of(trial!());
    let data = Seeded::new("data").bytes(160 << 20);
    save(&crew.open(OWNER).join("data"), &data).unwrap();
    crew.close(OWNER);
    crew.group(OWNER, "remove crew researcher2").succeeds();
    let newest = || {
        paths_under(&crew.stored().join("data"), &[])
            .into_iter()
            .filter_map(|pack| pack.file_stem()?.to_str()?.parse::<u64>().ok())
            .max()
            .unwrap()
    };
    let (before, saved) = (newest(), crew.records("--action vault.commit --object researcher1/crew").len());
    let rekey = crew.command(OWNER, "strongroom vault rekey crew").start();
    wait_until("some of it to move", || newest() > before + 5);
    crew.await_records(saved + 1, "--action vault.commit --object researcher1/crew");
    rekey.process.signal(Signal::KILL);
    let _ = rekey.finish();
    crew.run(OWNER, "strongroom vault rekey crew").succeeds();
    assert!(newest() < 2 * before + 8, "it started afresh: {} after {before}", newest());
    assert_holds(&crew.open(READER).join("data"), &data);
}

#[test]
fn a_super_admin_with_the_registry_the_services_keys_and_the_store_reads_nothing() {
    let crew = Lab::of(trial!("age", "python3", "sqlite3"));
    save(&crew.open(OWNER).join("secret-name"), b"secret text").unwrap();
    crew.down();
    let member =
        r#"json_set(record, '$.members.superadmin', json('{"write":true,"until":null,"left":false}'))"#;
    crew.sql(
        "server/registry.db",
        &format!("UPDATE directory SET record = {member} WHERE name = 'researcher1/crew'"),
    );
    crew.up();
    crew.try_mount("superadmin", "crew").fails(DENIED, "security violation");
    let loot = crew.scratch("loot");
    copy_over(&crew.stored(), &loot);
    crew.rescue("superadmin", &loot).fails(FAILED, "opens 0 of 1");
    let service = strongroom_keys::KeyFile::load_unlocked(&crew.path("server/main.key"))
        .map(|keys: strongroom_keys::Identity| keys.decryption);
    assert!(crew.opened_by(&[service.unwrap()]).is_empty());
    for (text, folder) in [
        ("secret text", "store"),
        ("secret-name", "store"),
        ("secret text", "server"),
        ("secret-name", "server"),
    ] {
        assert!(files_holding(text, &crew.path(folder), &[]).is_empty());
    }

    let mounted = crew.try_mount(WRITER, "crew");
    assert!(
        mounted.stderr.contains("makes superadmin a member, and the member list does not"),
        "{}",
        mounted.stderr
    );
    crew.await_record("--action audit.alert --object researcher2");
    crew.await_record("--action audit.alert --object superadmin");
    assert_eq!(crew.members(OWNER).len(), 3);
    crew.try_mount("superadmin", "researcher1/crew").fails(DENIED, "no role reads");
}

#[test]
fn a_group_outlasts_its_founder_and_a_member_who_leaves_or_expires_loses_the_next_key() {
    let crew = Lab::of(trial!());
    crew.group(OWNER, "hand-over crew admin").fails(FAILED, "no member admin");
    crew.group(OWNER, "hand-over crew researcher2").succeeds();
    crew.group(OWNER, "remove crew subadmin").fails(DENIED, "that is researcher2");
    let (folder, old_keys) = (crew.open(OWNER), crew.keys_of(OWNER));
    save(&folder.join("file"), b"the founder's").unwrap();
    let their_mount = crew.mount_of(OWNER);
    crew.group(OWNER, "leave crew").succeeds();
    wait_until("their mount to end", || !their_mount.is_alive());
    crew.try_mount(OWNER, "crew").fails(DENIED, "no role reads");

    let folder = crew.open(WRITER);
    assert_eq!(crew.members(WRITER), ["researcher2 true true", "subadmin false false"]);
    save(&folder.join("later"), b"later text").unwrap();
    assert!(!has(&crew.opened_by(&old_keys), "later text"));
    crew.group(WRITER, &format!("add crew admin --write --until {SOON}")).succeeds();
    assert_holds(&crew.open("admin").join("file"), b"the founder's");
    let their_mount = crew.mount_of("admin");
    wait_until("their mount to end", || !their_mount.is_alive());
    // The owner's mount sees to that by itself.
    wait_until("the member list to lose them", || crew.members(READER).len() == 2);
    crew.group(WRITER, "add crew researcher1").succeeds();
    assert_holds(&crew.open(OWNER).join("later"), b"later text");
}

#[test]
fn a_tagged_group_needs_the_key_and_the_project_and_counts_against_its_team() {
    let crew = Lab::of(trial!());
    crew.group(OWNER, "create cohort --project study").succeeds();
    crew.group(OWNER, "add cohort researcher2").fails(DENIED, "researcher2 is not a member of study");
    crew.group(OWNER, "add cohort subadmin --write").succeeds();
    crew.run(OWNER, "strongroom vault tag crew study").succeeds();
    crew.try_mount(WRITER, "crew").fails(DENIED, "only for members of its project");

    // The writer is in another team, and the group's pays.
    crew.run("admin", "strongroom-admin team quota lab 12MiB").succeeds();
    crew.try_mount(READER, "cohort").succeeds();
    assert_errno(
        save(&crew.scratch(READER).join("large"), &Seeded::new("large").bytes(20 << 20)),
        Errno::DQUOT,
    );
    assert_errno(save(&crew.vault().join("large"), &Seeded::new("large").bytes(8 << 20)), Errno::DQUOT);
}

#[test]
fn a_writer_who_will_not_yield_is_removed_all_the_same() {
    let crew = Lab::of(trial!());
    let (client, vault) = (crew.client(WRITER), crew.stored().file_name().unwrap().display().to_string());
    let (method, path) = (strongroom_client::Method::POST, |end: &str| format!("/v1/vaults/{vault}/{end}"));
    let (holder, lease) = (strongroom_common::Hash::ZERO, strongroom_common::RandomId::generate());
    let query = strongroom_storage::NewsQuery::new(holder, true);
    let news: strongroom_storage::News =
        client.call(method.clone(), &path("news"), |call| call.json(&query).receive_json()).unwrap();
    let request = strongroom_storage::LeaseRequest {
        lease,
        holder,
        head: news.head.unwrap(),
        keyring: news.keyring,
        resumes: false,
        keep_leftovers: false,
        listens: false,
        absent_as: None,
    };
    client.call(method, &path("leases"), |call| call.json(&request).send()).unwrap();
    let removal = crew.command(OWNER, "strongroom group remove crew researcher2").start();
    let renew = || {
        client.call(
            strongroom_client::Method::PUT,
            &path(&format!("leases/{lease}")),
            strongroom_client::Call::send,
        )
    };
    wait_until("the lease to be taken though it is renewed", || renew().is_err());
    removal.finish().succeeds();
}

#[test]
fn a_member_declassifies_from_a_group_by_its_bare_name() {
    let crew = Lab::of(trial!());
    crew.group(OWNER, "create cohort --project study").succeeds();
    crew.group(OWNER, "add cohort subadmin --write").succeeds();
    crew.try_mount(READER, "cohort").succeeds();
    save(&crew.scratch(READER).join("figure"), b"1").unwrap();
    crew.run(READER, "strongroom declassify cohort figure figure --reason paper").succeeds();
    assert!(crew.await_record("--action vault.declassify --object researcher1/cohort").vault.is_some());
    crew.run(READER, "strongroom-admin why subadmin project.declassify cohort").succeeds();
}
