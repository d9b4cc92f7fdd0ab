//! Finding a file by its name, as people type it and through its renames.

use std::collections::BTreeMap;

use strongroom_audit_protocol::{Action, Event, Filter, Outcome};
use strongroom_common::{FailureKind, Hash, RandomId, VaultId};

use super::Visitor;
use super::damage::DROP_TRIGGERS;
use crate::fixture::{Fixture, User};

const VAULT: VaultId = VaultId::from_bytes([7; 16]);

impl User {
    fn does(&self, action: &'static str, file: u64, path: &str) -> Event {
        Event { file: Some(file), ..self.event(action, path).on("lab").in_vault(VAULT) }
    }

    fn reads(&self, file: u64, path: &str) -> Event {
        self.does("file.open", file, path)
    }

    fn renames(&self, file: u64, from: &str, to: &str) -> Event {
        self.does("file.rename", file, from).with_path("to", to.as_bytes())
    }

    fn reports(&mut self, fixture: &Fixture, events: &[Event]) {
        for batch in events.chunks(4000) {
            self.stream = RandomId::generate();
            fixture.store(self.batch(1, batch));
        }
    }
}

impl Visitor<'_> {
    /// The answer to "Who opened a file?".
    fn openings(&self, typed: &str) -> Vec<String> {
        let rows = self.search(&[("action", "file.open"), ("path", typed)]).rows();
        rows.iter().map(|row| row.replace(" opened", "").replace(" in lab", "")).collect()
    }
}

#[test]
fn a_name_finds_the_readers_under_every_earlier_and_later_name() {
    let fixture = Fixture::running();
    let ([mut ada, mut bob], iris) = (["ada", "bob"].map(|user| fixture.user(user)), fixture.visitor("iris"));
    ada.reports(&fixture, &[ada.reads(5, "/study/old.txt"), ada.reads(9, "/study/other.txt")]);
    let events = [
        bob.reads(5, "/study/old.txt"),
        bob.reads(9, "/study/other.txt").in_vault(VaultId::from_bytes([8; 16])),
        Event { outcome: Outcome::Denied, ..bob.renames(9, "/study/other.txt", "/study/new.txt") },
        bob.renames(5, "/study/old.txt", "/study/new.txt"),
        bob.renames(2, "/study", "/paper"),
        // One editor saves beside the file, and another moves the file aside first.
        bob.does("file.create", 6, "/paper/.new.tmp"),
        bob.renames(6, "/paper/.new.tmp", "/paper/new.txt").with("replaced", 5),
        bob.reads(6, "/paper/new.txt"),
        bob.renames(6, "/paper/new.txt", "/paper/new.txt~"),
        bob.does("file.create", 7, "/paper/new.txt"),
        bob.does("file.remove", 6, "/paper/new.txt~"),
        bob.renames(7, "/paper/new.txt", "/final.txt"),
        bob.reads(7, "/final.txt"),
    ];
    bob.reports(&fixture, &events);
    let all = ["ada /study/old.txt", "bob /study/old.txt", "bob /paper/new.txt", "bob /final.txt"];
    for typed in ["new.txt", "old.txt", "final.txt", "/paper/new.txt", "study/old.txt"] {
        assert_eq!(iris.openings(typed), all, "{typed}");
    }
    iris.search(&[("path", "final.txt")]).says("Renames were followed").says("/study/old.txt");
    for file in [5, 6, 7] {
        let history = iris.get(&format!("/file?vault={VAULT}&file={file}"));
        history
            .says("ada opened /study/old.txt")
            .says("bob opened /final.txt")
            .lacks("opened /study/other.txt");
    }

    let export = iris.search(&[("action", "file.open"), ("path", "final.txt")]).link("JSON Lines");
    assert_eq!(iris.get(&export).body.lines().count(), all.len());
    let session = fixture.auditor("otto");
    let found = |key| {
        let filter = Filter::from_pairs([("action", "file.open"), (key, "final.txt")]).unwrap();
        fixture.pages(&session, filter).unwrap().concat().len()
    };
    assert_eq!([found("named"), found("path")], [4, 1]);
}

#[test]
fn a_hard_link_and_an_exchange_are_followed_too() {
    let fixture = Fixture::running();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    let events = [
        ada.does("file.link", 5, "/first").with_path("to", b"/link"),
        ada.renames(5, "/first", "/second"),
        ada.reads(5, "/link"),
        ada.reads(6, "/left"),
        ada.renames(7, "/right", "/left").with("exchanged", 6),
    ];
    ada.reports(&fixture, &events);
    assert_eq!([iris.openings("second"), iris.openings("right")], [["ada /link"], ["ada /left"]]);
}

#[test]
fn after_any_renames_of_files_and_folders_a_files_last_path_finds_all_its_readers() {
    let fixture = Fixture::running();
    let (mut ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    // Each entry has its folder and its name. The first six are folders, and 0 is the top.
    let mut tree =
        BTreeMap::from_iter((1..20_u64).map(|entry| (entry, (entry / 3 % 7, format!("n{entry}")))));
    let lineage = |tree: &BTreeMap<u64, (u64, String)>, entry| {
        Vec::from_iter(std::iter::successors(Some(entry), |entry| {
            Some(tree[entry].0).filter(|folder| *folder != 0)
        }))
    };
    let path = |tree: &BTreeMap<u64, (u64, String)>, entry| {
        lineage(tree, entry).iter().rev().flat_map(|entry| ["/", &tree[entry].1]).collect::<String>()
    };
    let mut events = Vec::new();
    for round in 0..150_u64 {
        let [entry, folder, name, read] =
            [0, 1, 2, 3].map(|die| u64::from(Hash::of(&round.to_be_bytes()).as_bytes()[die]));
        let (entry, place, read) = (1 + entry % 19, (folder % 7, format!("n{}", name % 30)), 7 + read % 13);
        events.push(ada.reads(read, &path(&tree, read)));
        let is_inside_itself = place.0 != 0 && lineage(&tree, place.0).contains(&entry);
        if !is_inside_itself && tree.values().all(|taken| *taken != place) {
            let from = path(&tree, entry);
            tree.insert(entry, place);
            events.push(ada.renames(entry, &from, &path(&tree, entry)));
        }
    }
    ada.reports(&fixture, &events);
    for file in 7..20 {
        let named = if file % 2 == 0 { path(&tree, file) } else { tree[&file].1.clone() };
        let filter = Filter::from_pairs([("action", "file.open"), ("named", &named)]).unwrap();
        let found = fixture.pages(&session, filter).unwrap().concat();
        let own = found.iter().filter(|record| record.file == Some(file)).count();
        assert_eq!(own, fixture.count(&format!("action = 'file.open' AND file = {file}")), "{named}");
    }
}

#[test]
fn a_path_matches_as_people_type_it_and_a_near_miss_is_offered() {
    let fixture = Fixture::running();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    let paths = ["/study/visits/v1.csv", "/Caf\u{e9}.txt", "/a\\b\n\u{202e}.log"];
    ada.reports(&fixture, &paths.map(|path| ada.reads(5, path)));
    let shown = iris.openings("*");
    for (typed, which) in [
        ("visits/v1.csv", 0),
        ("v1.csv ", 0),
        ("V1.CSV", 0),
        ("*.csv", 0),
        ("/study/", 0),
        ("cafe\u{301}.txt", 1),
        (&shown[2]["ada ".len()..], 2),
        ("a\\b*", 2),
    ] {
        assert_eq!(iris.openings(typed), [shown[which].as_str()], "{typed}");
    }
    for typed in ["v2.csv", "/visits/v1.csv", r"C:\study\visits\v1.csv"] {
        let page = iris.search(&[("path", typed)]);
        let offered = page.says("No record matches.").link("/study/visits/v1.csv");
        iris.get(&offered).says("ada opened /study/visits/v1.csv");
    }
    iris.search(&[("path", "v1.csv"), ("until", "2001-01-01")]).says("That name is in other records");

    let (order, event) = (format!("c0ffee12{}", "3".repeat(24)), |action| Event::now(Action::named(action)));
    let events = [
        event("order.request").on(&order),
        event("account.register").on("ada"),
        event("settings.audit-files").on("site").with("after", "ids"),
    ];
    iris.search(&[("path", "v1.csv")]).lacks("by number only");
    fixture.store(fixture.main_batch(&events));
    iris.search(&[("path", "v1.csv")]).says("by number only");
    iris.search(&[("actor", "adda")]).says("Nobody of that name has ever acted. Did you mean ada?");
    assert_eq!(iris.search(&[("about", "C0FFEE12")]).rows().len(), 1);
    for address in
        ["/ceremony?order=c0ff+ee12+", &iris.search(&[("path", "c0ffee12")]).link("Show its ceremony")]
    {
        iris.get(address).says(&order).says("Nobody has executed this order");
    }
    assert!(
        iris.get("/ceremony?order=c0ffee13")
            .refuses(404, "No order on record")
            .body
            .contains("value=\"c0ffee13\"")
    );
    fixture.store(
        fixture.main_batch(&[
            event("order.request").on(order.replace('3', "4")),
            event("order.cancel").on(&order),
        ]),
    );
    iris.get("/ceremony?order=c0ffee12").refuses(409, "Several orders");
    iris.get("/ceremony?order=c0ffee123").says("This order has been cancelled");
}

#[test]
fn two_stars_match_any_depth_and_follow_a_folder_that_was_moved() {
    let fixture = Fixture::running();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    let events = [
        ada.reads(5, "/study/top.csv"),
        ada.reads(6, "/study/a/b/deep.csv"),
        ada.reads(7, "/study/a/notes.txt"),
        ada.reads(8, "/other/a/else.csv"),
        ada.reads(9, "/inbox/c/moved.csv"),
        ada.renames(2, "/inbox", "/study/a/arrived"),
    ];
    ada.reports(&fixture, &events);
    assert_eq!(
        iris.openings("/study/**/*.csv"),
        ["ada /study/top.csv", "ada /study/a/b/deep.csv", "ada /inbox/c/moved.csv"]
    );
}

#[test]
fn an_answer_that_rests_on_an_altered_or_deleted_rename_warns() {
    let mut fixture = Fixture::new();
    fixture.configure(|config| config + "bulk_files = 1000000");
    fixture.start();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    ada.reports(&fixture, &[ada.reads(5, "/old.txt"), ada.renames(5, "/old.txt", "/new.txt")]);
    // Only in an indexed block does a search for openings pass over the rename.
    ada.reports(&fixture, &vec![ada.reads(9, "/filler"); 1 << 14]);
    fixture.await_index();
    let ask = || iris.search(&[("action", "file.open"), ("path", "new.txt")]);
    ask().says("ada opened /old.txt").lacks("has been altered");
    let seq = fixture.select("SELECT seq FROM records WHERE action = 'file.rename'").remove(0);
    fixture.db().execute_batch(DROP_TRIGGERS).unwrap();
    for damage in ["UPDATE records SET path = '/x'", "DELETE FROM records"] {
        fixture.db().execute_batch(&format!("{damage} WHERE seq = {seq}")).unwrap();
        ask().says("No record matches").says(&format!("Record {seq} is missing or has been altered"));
    }
}

#[test]
fn an_order_with_very_many_steps_is_still_known_to_be_executed_or_cancelled() {
    let fixture = Fixture::running();
    let iris = fixture.visitor("iris");
    let (order, event) = (format!("c0ffee12{}", "3".repeat(24)), |action| Event::now(Action::named(action)));
    let passes = vec![event("escrow.pass").with("order", &order); 1001];
    let page = || iris.get("/ceremony?order=c0ffee12");
    fixture
        .store(fixture.main_batch(&[event("order.request").on(&order), event("order.execute").on(&order)]));
    page().lacks("more than 1,000 steps");
    fixture.store(fixture.main_batch(&passes));
    page().says("more than 1,000 steps").lacks("Nobody has executed this order");
    fixture.store(fixture.main_batch(&[event("order.cancel").on(&order)]));
    fixture.store(fixture.main_batch(&passes));
    page().says("This order has been cancelled");
}

#[test]
fn with_too_many_renames_the_page_warns_and_an_export_refuses() {
    let fixture = Fixture::running();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    ada.reports(
        &fixture,
        &Vec::from_iter((0..2100).map(|file| ada.renames(file, &format!("/{file}"), "/busy"))),
    );
    let page = iris.search(&[("action", "file.open"), ("path", "busy")]);
    page.says("too many renames to follow them all");
    let export = iris.get(&page.link("CSV"));
    export.refuses(400, "too many renames");
    let refused = fixture
        .pages(&fixture.auditor("otto"), Filter::from_pairs([("named", "busy")]).unwrap())
        .unwrap_err();
    assert!(refused.kind() == FailureKind::Invalid && refused.to_string().contains("too many renames"));
}

/// Takes the keywords that version 2 added out of the first block's part, by `docs/developers/audit-formats.md`.
fn make_first_block_of_version_1(fixture: &Fixture, skeletons: &[&str]) {
    let keys = |field| {
        skeletons.iter().map(move |value| xxhash_rust::xxh3::xxh3_64_with_seed(value.as_bytes(), field) >> 14)
    };
    let (added, db) = (Vec::from_iter((12..=15).flat_map(keys)), fixture.db());
    let mut removed = 0;
    for shard in 0..128 {
        let terms: Vec<u8> =
            db.query_row("SELECT terms FROM postings WHERE shard = ?", [shard], |row| row.get(0)).unwrap();
        let (mut rest, mut kept) = (&terms[..], Vec::<u8>::new());
        while let Some(header) = rest.first_chunk().copied().map(u64::from_be_bytes) {
            let entry;
            (entry, rest) = rest.split_at(8 + 2048.min(2 * usize::try_from(header % (1 << 14) + 1).unwrap()));
            if added.contains(&(header >> 14)) { removed += 1 } else { kept.extend(entry) }
        }
        db.execute("UPDATE postings SET terms = ? WHERE shard = ?", (kept, shard)).unwrap();
    }
    assert!(removed > 0);
}

#[test]
fn a_log_with_blocks_of_both_versions_verifies_and_is_searched_through_renames() {
    let mut fixture = Fixture::new();
    fixture.configure(|config| config + "bulk_files = 1000000");
    fixture.start();
    let (mut ada, iris) = (fixture.user("ada"), fixture.visitor("iris"));
    let filler = vec![ada.reads(9, "/filler"); 1 << 14];
    for events in [
        &[ada.reads(5, "/Study/Old.txt"), ada.renames(5, "/Study/Old.txt", "/Study/mid.txt")][..],
        &filler,
        &[ada.renames(2, "/Study", "/paper"), ada.reads(5, "/paper/mid.txt")],
        &filler,
        &[ada.renames(5, "/paper/mid.txt", "/paper/new.txt"), ada.reads(5, "/paper/new.txt")],
    ] {
        ada.reports(&fixture, events);
    }
    fixture.await_index();
    let is_found = || {
        for typed in ["new.txt", "/study/old.TXT", "*.txt"] {
            assert_eq!(
                iris.openings(typed),
                ["ada /Study/Old.txt", "ada /paper/mid.txt", "ada /paper/new.txt"],
                "{typed}"
            );
        }
    };
    is_found();
    make_first_block_of_version_1(&fixture, &["", "filler", "study", "oldtxt", "midtxt", "txt"]);
    fixture.assert_intact();
    is_found();
}
