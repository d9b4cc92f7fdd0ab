//! What `verify` finds, whether or not the attacker has the audit key.

use std::fs;
use std::process::Command;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Hash, VaultId};
use strongroom_keys::{Signed, Signer, Statement};
use strongroom_test_site::TestSite;

use crate::fixture::{Fixture, auditd, expect};

#[derive(Serialize, Deserialize)]
struct Seal {
    records: u64,
    hash: Hash,
    peaks: Vec<Hash>,
}

impl Statement for Seal {
    const KIND: &'static str = "audit-seal";
    const VERSION: u32 = 1;
}

/// A stopped service's log: 1 start, 2 key binding, 3-5 and 6-7 Ada's batches, 8 the main service's, 9 stop.
struct Scene(Fixture);

impl Scene {
    fn new() -> Self {
        let mut fixture = Fixture::running();
        let ada = fixture.user("ada");
        let full = |path| {
            let event = ada.event("file.rename", path).on("ada/home").in_vault(VaultId::from_bytes([7; 16]));
            Event { file: Some(5), ..event.with_path("to", b"/new") }
        };
        fixture.store(ada.batch(1, &["/a", "/b", "/c"].map(full)));
        let keep_checkpoint =
            |name| fs::write(fixture.root.path().join(name), fixture.checkpoint().as_str()).unwrap();
        keep_checkpoint("at-5");
        fixture.store(ada.opens(4, 2));
        fixture.store(fixture.main_batch(&[Event::now(Action::named("vault.open"))]));
        keep_checkpoint("at-8");
        fixture.stop();
        Self(fixture)
    }

    /// Changes a copy that has no key, config or triggers, and returns the command that verifies it.
    fn copy(&self, change: impl FnOnce(&Connection)) -> Command {
        let copy = tempfile::tempdir_in(self.0.root.path()).unwrap().keep();
        for name in ["audit.db", "site.json"] {
            fs::copy(self.0.folder.join(name), copy.join(name)).unwrap();
        }
        let db = Connection::open(copy.join("audit.db")).unwrap();
        for trigger in self.0.select("SELECT name FROM sqlite_schema WHERE type = 'trigger'") {
            db.execute_batch(&format!("DROP TRIGGER {trigger}")).unwrap();
        }
        change(&db);
        let mut verify = auditd("verify", &copy);
        verify.args(["--issuer", &self.0.made.issuer.public_key().to_string()]);
        verify
    }

    #[track_caller]
    fn assert_found(&self, sql: &str, words: &str) {
        expect(&mut self.copy(|db| db.execute_batch(sql).unwrap()), 4, words);
    }

    /// Recomputes every hash from the format as `docs/developers/audit-formats.md` gives it.
    fn rechain(&self, db: &Connection) -> Seal {
        let key = blake3::derive_key("strongroom audit record 1", self.0.made.site.id().as_bytes());
        let mut seal = Seal { records: 0, hash: Hash::ZERO, peaks: Vec::new() };
        loop {
            let mut input = seal.hash.as_bytes().to_vec();
            let read = db.query_row("SELECT * FROM records WHERE seq = ?", [seal.records + 1], |row| {
                for column in 0..13 {
                    let (tag, bytes) = match row.get_ref(column)? {
                        ValueRef::Integer(number) => (1, number.to_be_bytes().to_vec()),
                        ValueRef::Text(bytes) => (3, bytes.to_vec()),
                        ValueRef::Blob(bytes) => (4, bytes.to_vec()),
                        _ => (0, Vec::new()),
                    };
                    input.extend([&[tag][..], &(bytes.len() as u64).to_be_bytes(), &bytes].concat());
                }
                Ok(())
            });
            if read.optional().unwrap().is_none() {
                return seal;
            }
            (seal.records, seal.hash) = (seal.records + 1, blake3::keyed_hash(&key, &input).into());
            let sha256 = |parts: &[&[u8]]| Hash::from_bytes(Sha256::digest(parts.concat()).into());
            let mut node = sha256(&[&[0], seal.hash.as_bytes()]);
            for _ in 0..seal.records.trailing_zeros() {
                node = sha256(&[&[1], seal.peaks.pop().unwrap().as_bytes(), node.as_bytes()]);
            }
            seal.peaks.push(node);
            db.execute("UPDATE records SET hash = ? WHERE seq = ?", (seal.hash.as_bytes(), seal.records))
                .unwrap();
        }
    }

    fn resealed(&self, sql: &str, signer: &dyn Signer) -> Command {
        self.copy(|db| {
            db.execute_batch(sql).unwrap();
            let seal = Signed::sign(&self.rechain(db), self.0.made.site.id(), signer).unwrap();
            db.execute("UPDATE seal SET envelope = ?", [seal.to_json()]).unwrap();
        })
    }
}

#[test]
fn an_untouched_copy_passes_under_its_own_issuer_only() {
    let scene = Scene::new();
    let head = &scene.0.select("SELECT lower(hex(hash)) FROM records WHERE seq = 9")[0];
    let issuer = scene.0.made.issuer.public_key();
    expect(&mut scene.copy(|_| {}), 0, &format!("{issuer}\nThe log is intact: 9 records, head {head}"));
    let json = scene.resealed("", &scene.0.made.audit.signing).arg("--json").output().unwrap().stdout;
    let expected = serde_json::json!({ "issuer": issuer, "records": 9, "head": head });
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&json).unwrap(), expected);

    let stranger = TestSite::generate().issuer.public_key().to_string();
    expect(auditd("verify", &scene.0.folder).args(["--issuer", &stranger]), 4, "pinned issuer");
}

#[test]
fn the_database_refuses_a_careless_change() {
    let scene = Scene::new();
    for sql in [
        "UPDATE records SET path = ''",
        "DELETE FROM records",
        "UPDATE batches SET first = 2",
        "DELETE FROM batches",
    ] {
        assert!(scene.0.db().execute(sql, []).unwrap_err().to_string().contains("append-only"));
    }
}

#[test]
fn an_edit_of_any_column_is_found_at_its_record() {
    let scene = Scene::new();
    for (table, seq) in [("records", 4), ("batches", 6)] {
        let edits = scene.0.select(&format!(
            "SELECT name || ' = ' || CASE type WHEN 'INTEGER' THEN name || ' + 100' WHEN 'TEXT' THEN name || ' || ''x'''
                                     ELSE 'zeroblob(length(' || name || '))' END FROM pragma_table_info('{table}')
             UNION ALL SELECT name || ' = NULL' FROM pragma_table_info('{table}') WHERE NOT \"notnull\" AND NOT pk"
        ));
        assert!(edits.len() > 8);
        for edit in edits {
            // A batch that claims more records than it has is found where they run out.
            let named = if edit.starts_with("last") { 8 } else { seq };
            scene.assert_found(
                &format!("UPDATE {table} SET {edit} WHERE seq = {seq}"),
                &format!("record {named} "),
            );
        }
    }
}

#[test]
fn a_removal_insertion_or_reordering_is_found_at_its_record() {
    let scene = Scene::new();
    for seq in 1..=9 {
        scene.assert_found(
            &format!("DELETE FROM records WHERE seq = {seq}"),
            &format!("record {seq} has been removed"),
        );
    }
    scene.assert_found("DELETE FROM records WHERE seq > 6", "record 7 has been removed");
    scene.assert_found("DELETE FROM records", "record 1 has been removed");
    for seq in [-1, 0, 10] {
        let insert = format!(
            "CREATE TEMP TABLE t AS SELECT * FROM records WHERE seq = 9; UPDATE t SET seq = {seq};
             INSERT INTO records SELECT * FROM t"
        );
        scene.assert_found(&insert, &format!("record {seq} "));
    }
    let swap =
        "UPDATE records SET seq = -seq WHERE seq IN (4, 5); UPDATE records SET seq = 9 + seq WHERE seq < 0";
    scene.assert_found(swap, "record 4 ");
    scene.assert_found("DELETE FROM batches WHERE seq = 6", "record 6 has no signature");
}

#[test]
fn new_hashes_are_no_use_without_the_audit_key() {
    let scene = Scene::new();
    let edit = "UPDATE records SET object = 'user:bob' WHERE seq = 2";
    let mut rechained = scene.copy(|db| {
        db.execute_batch(edit).unwrap();
        scene.rechain(db);
    });
    expect(&mut rechained, 4, "record 9 does not match the seal");
    expect(&mut scene.resealed(edit, &scene.0.made.main.signing), 4, "seal after record 9");
    scene.assert_found("DELETE FROM seal", "seal after record 9");
}

#[test]
fn the_audit_key_cannot_alter_disguise_or_invent_a_senders_event() {
    let scene = Scene::new();
    for (change, words) in [
        ("path = '/other' WHERE seq = 4", "record 3 starts a batch, ending at 5, that is false"),
        ("actor = 'ADA' WHERE seq = 4", "record 4 is not in the form"),
        ("details = ' ' || details WHERE seq = 4", "record 4 is not in the form"),
        ("sender = 'user:bob' WHERE seq = 4", "record 4 is not of the batch"),
        ("sender = 'audit-service', batch = NULL WHERE seq = 8", "record 8 is not one that"),
        ("action = 'audit.retired-key' WHERE seq = 2", "misstates whether its key had been retired"),
        ("sender = 'user:ada', action = 'file.open' WHERE seq = 9", "record 9 has no signature"),
    ] {
        expect(
            &mut scene.resealed(&format!("UPDATE records SET {change}"), &scene.0.made.audit.signing),
            4,
            words,
        );
    }
}

#[test]
fn both_services_keys_together_cannot_report_for_a_user_under_a_second_key() {
    let scene = Scene::new();
    let (fixture, mut impostor) = (&scene.0, scene.0.user("ada"));
    impostor.stream = strongroom_common::RandomId::from_bytes([0xff; 16]);
    let batch = impostor.opens(1, 1);
    let forgery = format!(
        "INSERT INTO records (seq, received, sender, batch, time, actor, action, outcome, path, hash)
         VALUES (10, 0, 'user:ada', 10, {}, 'ada', 'file.open', 'ok', '/1', x'');
         INSERT INTO batches VALUES (10, 'user:ada', x'{}', 1, 1, x'{}', '{}', '{}')",
        batch.events[0].time.micros(),
        impostor.stream,
        batch.header.digest(),
        batch.header.to_json(),
        impostor.grant.to_json(),
    );
    expect(&mut scene.resealed(&forgery, &fixture.made.audit.signing), 4, "not all under one key");
}

#[test]
fn whatever_could_hide_a_record_without_touching_it_is_found() {
    let scene = Scene::new();
    scene.assert_found("CREATE INDEX planted ON records (actor)", "index planted");
    scene.assert_found(
        "CREATE TRIGGER t BEFORE INSERT ON records BEGIN SELECT RAISE(IGNORE); END",
        "trigger t",
    );
    scene.assert_found(
        "ALTER TABLE records RENAME TO r; CREATE VIEW records AS SELECT * FROM r",
        "added, changed",
    );
    let orphan = "INSERT INTO batches SELECT 99, sender, stream, 2, 2, digest, header, NULL FROM batches WHERE seq = 8";
    scene.assert_found(orphan, "lists 4 batches");
    let index_without_a_row = "
        DROP INDEX batches_by_stream;
        CREATE UNIQUE INDEX batches_by_stream ON batches (sender, stream, last, digest) WHERE seq != 6;
        PRAGMA writable_schema = ON;
        UPDATE sqlite_schema SET sql = replace(sql, ' WHERE seq != 6', '')";
    scene.assert_found(index_without_a_row, "batches_by_stream");
}

#[test]
fn a_checkpoint_exposes_a_cut_or_a_rewrite_that_was_made_with_the_audit_key() {
    let scene = Scene::new();
    let against = |sql: &str, checkpoints: &[&str], code, words| {
        let mut verify = scene.resealed(sql, &scene.0.made.audit.signing);
        expect(&mut verify, 0, "intact");
        for name in checkpoints {
            verify.arg("--checkpoint").arg(scene.0.root.path().join(name));
        }
        expect(&mut verify, code, words);
    };
    against("", &["at-8", "at-5"], 0, "extends the checkpoint of 8 records");
    let cut = "DELETE FROM records WHERE seq > 5; DELETE FROM batches WHERE seq > 5";
    against(cut, &["at-5"], 0, "extends");
    against(cut, &["at-8"], 4, "record 6 and all after it have been removed");
    let rewrite = "UPDATE records SET received = 0 WHERE seq = 7";
    against(rewrite, &["at-8"], 4, "records 1 to 8");
    against(rewrite, &["at-8", "at-5"], 4, "records 6 to 8");

    let file = |name| scene.0.root.path().join(name);
    let note = fs::read_to_string(file("at-8")).unwrap();
    let from_windows: Vec<u8> =
        format!("\u{feff}{}", note.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (saved, code, words) in [
        (from_windows, 0, "extends"),
        (note.replace("\n8\n", "\n7\n").into(), 4, "not signed by this site's audit key"),
        (Fixture::running().checkpoint().as_str().into(), 4, "not signed by this site's audit key"),
        (note.replace("audit/1/", "audit/2/").into(), 1, "checkpoint version 2 is newer"),
        (b"nonsense".to_vec(), 1, "not a checkpoint"),
    ] {
        fs::write(file("saved"), saved).unwrap();
        against("", &["saved"], code, words);
    }
}

#[test]
fn a_false_index_or_tree_is_found_and_so_is_an_edit_where_two_blocks_meet() {
    let mut fixture = Fixture::running();
    crate::queries::varied(&fixture);
    fixture.stop();
    let scene = Scene(fixture);
    for (sql, words) in [
        ("UPDATE postings SET terms = x'' WHERE shard = 200", "index does not match records 16385 to 32768"),
        ("DELETE FROM postings WHERE shard = 3", "index does not match records 1 to 16384"),
        ("UPDATE blocks SET tallies = '{}' WHERE block = 0", "index does not match records 1 to 16384"),
        ("UPDATE blocks SET zones = zeroblob(length(zones)) WHERE block = 1", "records 16385 to 32768"),
        ("INSERT INTO blocks SELECT 2, zones, tallies FROM blocks WHERE block = 0", "index"),
        (
            "UPDATE nodes SET hash = zeroblob(32) WHERE level = 8 AND position = 2",
            "tree does not match records 513 to 768",
        ),
        ("DELETE FROM nodes WHERE level = 15", "tree does not match records 1 to 32768"),
        ("UPDATE records SET file = 0 WHERE seq IN (16385, 39000)", "record 16385 "),
        ("DELETE FROM records WHERE seq = 16384", "record 16384 has been removed"),
    ] {
        scene.assert_found(sql, words);
    }
    // The remedy for a damaged index is to have it made again.
    expect(
        &mut scene.copy(|db| db.execute_batch("DELETE FROM blocks; DELETE FROM postings").unwrap()),
        0,
        "intact",
    );
}
