use serde_json::json;
use strongroom_test_assertions::assert_fails_with;

use super::standing::Standings;
use super::table::MAX_ROWS;
use super::*;

fn roster(saved: impl AsRef<[u8]>) -> Roster {
    Roster::from_bytes("staff.csv", saved.as_ref().to_vec()).unwrap()
}

fn parse(saved: impl AsRef<[u8]>) -> Result<Table> {
    Table::parse(&roster(saved), Uses::Everything)
}

fn mapping(written: serde_json::Value) -> Result<Mapping> {
    Mapping::new(serde_json::from_value(written).unwrap())
}

fn mapped(saved: &str, written: serde_json::Value) -> Result<Table> {
    Table::parse(&Roster { mapping: mapping(written)?, ..roster(saved) }, Uses::Everything)
}

/// Each row's line, and its cells in the order of [`Field`].
fn rows(roster: Result<Table>) -> Vec<(u64, String)> {
    let cells = |row: Result<Row>| {
        row.map_or_else(|failure| failure.to_string(), |row| Vec::from_iter(row.0.into_values()).join("|"))
    };
    roster.unwrap().rows.into_iter().map(|(line, row)| (line, cells(row))).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_rows() {
    let utf16: Vec<u8> =
        "\u{feff}account\treason\r\nada\tcafé\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let padded = format!("account,reason{0}\n{1}ada,café{0}{1}", ",".repeat(16_382), "\n".repeat(100_000));
    for (saved, line) in [
        ("account,reason\nada,café".as_bytes(), 2),
        ("\u{feff} Account ,REASON\r\n\r\n ada\u{a0}, \"café\"\r\n,\r\n".as_bytes(), 3),
        (b"sep=;\rUser Name;Reason\rada;caf\xe9\r\x1a", 3),
        ("Leavers, 2031\n\nName;E-mail;Login;Reason\nAda L;a@b;ada;café\n# end".as_bytes(), 4),
        ("Exported,2031-03-14\naccount,reason\nada,café".as_bytes(), 3),
        ("Leavers\nUser,Room,Reason\nada,12,café".as_bytes(), 3),
        (&utf16, 2),
        (padded.as_bytes(), 100_002),
    ] {
        assert_eq!(
            rows(parse(saved)),
            [(line, "ada|café".to_owned())],
            "{:.80}",
            String::from_utf8_lossy(saved)
        );
    }
}

#[test]
fn a_bad_row_is_named_by_its_line_and_hides_no_other() {
    let saved = "account,reason\nada,\"two\nlines\"\nbob,left,early\n\ncy,\"never closed\ndee,x\n";
    let rows = rows(parse(saved));
    let lines: Vec<_> = rows.iter().map(|(line, text)| (*line, &text[..12])).collect();
    assert_eq!(lines, [(2, "ada|two\nline"), (4, "it has more "), (6, "a quotation ")]);
    let skipping = Roster { skip_bad_rows: true, ..roster(saved) };
    assert_fails_with(Table::parse(&skipping, Uses::Everything), "line 6: a quotation mark");
}

#[test]
fn a_file_that_is_no_roster_is_refused_with_the_cause() {
    for (saved, cause) in [
        ("ada\nbob\n", "no header row"),
        ("account,team\n", "no rows"),
        ("account,role,Role\nada,user,admin\n", "two columns"),
        ("account,share,Share (GB)\nada,1GB,2\n", "two columns"),
        ("account,team,Share (%)\nada,lab,5\n", "did you mean share?"),
        ("account,team,Stauts\nada,lab,active\n", "did you mean state?"),
        ("account,state,Key fingerprint\nada,active,00\n", "did you mean fingerprint?"),
        ("PK\x03\x04", "workbook"),
    ] {
        assert_fails_with(parse(saved), cause);
    }
}

#[test]
fn an_odd_title_matters_only_to_a_command_that_would_use_the_column() {
    let read = |saved: &str, uses| Table::parse(&roster(saved), uses);
    let saved = "account,Role (new),Key fingerprint\nada,clerk,00\n";
    assert_eq!(rows(read(saved, Uses::Accounts)), [(2, "ada".to_owned())]);
    assert_fails_with(read(saved, Uses::AccountsAndFingerprints), "did you mean fingerprint?");
    assert_fails_with(read(saved, Uses::Everything), "did you mean role?");
}

#[test]
fn a_row_that_could_be_data_is_never_the_header() {
    for saved in [
        "Person,Role\nada,user\nbob,admin",
        "Person,Job\n\nada,User\nbob,clerk",
        "Person,Role\ngrant,user\nbob,clerk",
        "Person,Unit\nada,account\nbob,admin",
        "Person,Job\nada,user,spare\nbob,admin",
        "Person;Duties\nada;desk, login\nbob;desk, admin",
        "ada,user\nbob,admin",
        "grant,user\nbob,admin",
        "ada,login\nbob,login\ncy,admin",
        "ada\nuser\nbob",
    ] {
        assert_fails_with(parse(saved).context(|| saved), "could be a row of data");
    }
    for saved in
        ["user\nadmin", "User,Team\nadmin,", "Students\naccount\nadmin", "Staff\nLogin,Room\nadmin,1"]
    {
        assert_eq!(rows(parse(saved))[0].1, "admin", "{saved}");
    }
    let named = mapped("Person,Role\ngrant,user", json!({"columns": {"person": "account"}}));
    assert_eq!(rows(named), [(2, "grant|user".to_owned())]);
}

#[test]
fn a_shares_title_may_give_its_unit() {
    for title in ["share (GiB)", "Share [gib]", "share_GiB", "Share in GiB", "SHARE/GIB"] {
        let read = rows(parse(format!("account,{title}\nada,5\nbob,5 MB")));
        assert_eq!(read, [(2, "ada|5 GiB".to_owned()), (3, "bob|5 MB".to_owned())], "{title}");
    }
}

#[test]
fn a_mapping_renames_columns_and_values_and_fills_gaps() {
    let written = json!({
        "columns": {"net  ID": "account", "Unit": "team", "Role": "ignore", "Disk": "share (GB)"},
        "values": {"team": {"Cells, and Genes": "lab", "PH": "public-health", "*": ""}},
        "defaults": {"team": "visitors", "role": "user"},
    });
    let saved =
        "Login,Net ID,Unit,Role,Disk\nx,ada,\"cells, and genes\",Dean,5\nx,bob,PH; Arts\nx,cy,Arts\nx,dee";
    let read: Vec<_> = rows(mapped(saved, written.clone())).into_iter().map(|(_, cells)| cells).collect();
    assert_eq!(read, ["ada|lab|user|5 GB", "bob|public-health|user", "cy|user", "dee|visitors|user"]);
    assert_fails_with(
        mapped("Net ID,Units,Disk\nada,PH", written.clone()),
        "no column Unit, which the mapping names",
    );
    assert_fails_with(mapped("Login,Unit,Disk\nada,PH", written), "called net  ID, which the mapping names");
}

#[test]
fn a_slip_in_a_mapping_is_named() {
    for (written, cause) in [
        (json!({"version": 2}), "mapping version 2 is newer"),
        (json!({"columns": {"Unit": "taem"}}), "[columns]: \"taem\" is not a roster's column"),
        (json!({"columns": {"Unit": "team", "UNIT": "project"}}), "is there twice"),
        (json!({"values": {"state": {"Gone": "left"}}}), "[values.state]: \"left\" is not a state"),
        (json!({"defaults": {"fingerprint": "00"}}), "each row needs its own fingerprint"),
        (json!({"defaults": {"reason": "x".repeat(2001)}}), "longer than 2000 bytes"),
    ] {
        assert_fails_with(mapping(written), cause);
    }
}

#[test]
fn uploaded_bytes_are_held_to_the_limits_of_a_file_and_named_in_a_refusal() {
    assert_fails_with(Roster::from_bytes("big.csv", vec![b'a'; MAX_BYTES + 1]), "big.csv: it is larger than");
    assert_fails_with(Mapping::from_bytes("big.toml", &vec![b'#'; 70_000]), "big.toml: it is larger than");
    assert_fails_with(
        Mapping::from_bytes("hr.toml", b"\r\n[colums]"),
        "hr.toml: line 2: unknown field `colums`",
    );
}

#[test]
fn rows_that_disagree_on_anything_name_each_other() {
    let faults = |columns: &str, one: &str, other: &str| {
        let roster = parse(format!("account,{columns}\nada,{one}\nbob\nAda,{other}")).unwrap();
        let faults = roster.draft_against(&Standings::default(), None).unwrap().faults;
        Vec::from_iter(faults.iter().map(|(origin, failure)| format!("{origin}: {failure}")))
    };
    for (columns, one, same, other, subject) in [
        ("role", "sub-admin", "Sub Admin", "user", "role"),
        ("profile", "guest", "GUEST", "staff", "profile"),
        ("state", "active", "", "Terminated", "state"),
        ("state,reason", "deactivated,left", "deactivated,", ",moved", "reason"),
        ("fingerprint", "ab-cd", "ABCD", "abce", "fingerprint"),
        ("team,share,role", "lab,1GB", "lab,1000 MB", "lab,2GB,boss", "share of team lab"),
        (
            "project,requirement,expires",
            "study,care,9d",
            "study,care,9d",
            "study,care,8d",
            "expiry for care in study",
        ),
        ("grant,revoke", "vault.tag", "vault.tag,vault.share", ",vault.tag", "answer on vault.tag"),
    ] {
        assert_eq!(faults(columns, one, same), [""; 0], "{columns}");
        let names = |line, other| format!("line {line}: line {other} gives ada another {subject}");
        assert_eq!(faults(columns, one, other), [names(2, 4), names(4, 2)]);
    }
    assert_eq!(
        faults("grant,revoke", "vault.tag,vault.tag", ""),
        ["line 2: it both grants and revokes vault.tag"]
    );
}

#[test]
fn each_limit_is_named() {
    let long_reason = json!({"defaults": {"reason": "x".repeat(2000)}});
    assert_fails_with(
        parse(format!("account\n{}", "a\n".repeat(MAX_ROWS + 1))),
        "line 200002: it has more than",
    );
    assert_fails_with(parse(format!("account{}\na", ",x".repeat(1000))), "limit of 1000 columns");
    assert_fails_with(parse(format!("account\n\n{}", "é".repeat(40_000))), "line 3 is longer than the limit");
    assert_fails_with(
        parse(format!("account\n\"{}", "a\n".repeat(40_000))),
        "may be opened there and not closed",
    );
    assert_fails_with(
        parse(format!("account,team\n{}", format!("a,{}\n", "t;".repeat(30_000)).repeat(34))),
        "names",
    );
    assert_fails_with(
        mapped(&format!("account\n{}", "a\n".repeat(60_000)), long_reason),
        "once the mapping is applied",
    );
    let many = parse(format!("account,team\n{}", format!("a,{}\n", "t;".repeat(30_000)).repeat(2))).unwrap();
    assert_fails_with(many.draft_against(&Standings::default(), None), "limit of 50000 changes");
}

#[test]
fn columns_are_listed_with_their_guesses_and_can_be_given_other_meanings() {
    let mut staff = roster("Network ID;Name;Department;share (GB);Key fingerprint\nada;Ada L;lab;5;x\n");
    let columns = staff.columns().unwrap().all;
    assert_eq!(
        Vec::from_iter(columns.iter().map(|column| (column.meaning, column.is_doubtful))),
        [(None, false), (Some("account"), false), (None, false), (Some("share"), false), (None, true)]
    );
    assert_eq!(columns[1].example, "Ada L");
    for (column, meaning) in columns.iter().zip([Some("account"), None, Some("team"), Some("share"), None]) {
        staff.mapping.set_column(&column.title, meaning).unwrap();
    }
    assert_eq!(rows(Table::parse(&staff, Uses::Everything)), [(2, "ada|lab|5 GB".to_owned())]);
}

#[test]
fn columns_are_listed_though_no_title_is_known() {
    let Columns { line, all } =
        roster("Personal\nKennung;Abteilung\nada;Biology, Cell, Molecular\n").columns().unwrap();
    assert_eq!(line, 2);
    assert_eq!(Vec::from_iter(all.into_iter().map(|column| column.title)), ["Kennung", "Abteilung"]);
    assert_fails_with(roster("soup\n").columns(), "it has no header row");
}
