//! Listings: their filters, order and formats, and what each role is shown.

use std::collections::BTreeSet;

use strongroom_system_tests::{FAILED, Outcome, Run, USAGE, trial};

use crate::rules::{Site, text};

/// Each listing, and a column in which [`furnish`] gives it two values or more.
const LISTINGS: [(&str, &str); 14] = [
    ("user list", "name"),
    ("team list", "name"),
    ("team members", "name"),
    ("project list", "name"),
    ("project members", "name"),
    ("project certifications", "name"),
    ("requirement list", "name"),
    ("level list", "name"),
    ("vault list", "name"),
    ("strongroom vault list", "name"),
    ("profile list", "name"),
    ("permission list", "name"),
    ("announcement list", "text"),
    ("flag list", "reason"),
];

/// Adds a second team and project, which only `outsider` is in.
fn furnish(site: &Site) {
    site.does("admin", "team create skunkworks; team quota skunkworks 2GiB");
    site.hire("outsider", "user", "skunkworks");
    site.does("admin", "requirement define ethics; level define strict ethics");
    site.does("admin", "project create moonshot --level strict; project add moonshot outsider");
    site.does("admin", "project certify moonshot ethics outsider --until 10d");
    site.does("admin", "announcement send outage; announcement send launch --team skunkworks");
    site.does("admin", "user flag outsider --reason odd; user flag researcher1 --reason late");
    site.does("outsider", "strongroom vault create rocket --project moonshot");
    site.does("researcher1", "strongroom vault create scans --project study");
}

#[test]
fn every_listing_filters_sorts_and_prints_the_same_rows_in_each_format() {
    let site = Site::of(trial!());
    furnish(&site);
    for (listing, column) in LISTINGS {
        let with = |options: &str| site.column("admin", &format!("{listing} {options}"), column);
        let mut all = with("");
        all.sort();
        assert_ne!(all.first(), all.last(), "{listing}");
        assert_eq!(with(&format!("--sort {column}")), all, "{listing}");
        let (first, rest): (Vec<_>, Vec<_>) = all.iter().cloned().partition(|value| *value == all[0]);
        assert_eq!(with(&format!("--where {column}={}", all[0])), first, "{listing}");
        assert_eq!(with(&format!("--where {column}!={} --sort {column}", all[0])), rest, "{listing}");

        all.reverse();
        assert_eq!(with(&format!("--sort -{column} --limit 1")), all[..1], "{listing}");
        for (format, title) in [("", column.to_uppercase()), ("--csv", column.to_owned())] {
            let printed =
                site.does("admin", &format!("{listing} --sort -{column} --columns {column} {format}"));
            assert_eq!(printed, format!("{title}\n{}\n", all.join("\n")), "{listing} {format}");
        }

        let (csv, rows) = (site.does("admin", &format!("{listing} --csv")), site.rows("admin", listing));
        let titles: BTreeSet<_> = csv.lines().next().unwrap().split(',').collect();
        assert_eq!(titles, rows[0].as_object().unwrap().keys().map(String::as_str).collect(), "{listing}");
        assert_eq!(site.does("admin", listing).lines().count(), rows.len() + 1, "{listing}");
    }
}

#[test]
fn filters_and_sorting_know_text_lists_numbers_sizes_and_times() {
    let site = Site::of(trial!());
    furnish(&site);
    for (line, names) in [
        ("user list --where name=RES*,admin", "admin researcher1 researcher2"),
        ("user list --where name~admin --where role!=admin", "subadmin superadmin"),
        ("user list --where team=lab --where projects=", "researcher2"),
        ("user list --where permission=settings.change", "admin superadmin"),
        ("user list --where totp=yes", ""),
        ("user list --where registered<2001-01-01", ""),
        ("user list --where role=user --sort teams,-name", "researcher2 researcher1 outsider"),
        ("team list --where members>=2", "administrators lab"),
        ("team list --where quota<10GiB", "skunkworks"),
        ("team list --sort quota,-name", "skunkworks lab administrators"),
        ("project certifications --where expires<30d", "outsider"),
        ("project members study", "researcher1 subadmin"),
    ] {
        assert_eq!(site.column("admin", line, "name").join(" "), names, "{line}");
    }
    for (filter, cause) in
        [("lab", "like role=user"), ("members=few", "whole numbers"), ("name>a", "text is compared with")]
    {
        site.rejects("admin", &format!("team list --where {filter}"), "admin.list", cause);
    }
    assert!(site.tries("admin", "user list --limit 2").stderr.contains("2 of 6 rows"));
}

#[test]
fn each_role_is_shown_what_it_reaches_and_nothing_else() {
    let site = Site::of(trial!());
    furnish(&site);
    site.does("admin", "team add skunkworks researcher2; project add moonshot researcher2");
    for (listing, user, sub_admin, admin) in [
        (
            "user list",
            "researcher1",
            "researcher1 researcher2 subadmin",
            "admin outsider researcher1 researcher2 subadmin superadmin",
        ),
        ("team list", "lab", "administrators lab", "administrators lab skunkworks"),
        ("team members lab", "researcher1", "researcher1 researcher2", "researcher1 researcher2"),
        ("project list", "study", "study", "moonshot study"),
        (
            "project members",
            "researcher1",
            "researcher1 subadmin",
            "outsider researcher1 researcher2 subadmin",
        ),
        ("project certifications", "researcher1", "researcher1 subadmin", "outsider researcher1 subadmin"),
        ("vault list", "home scans", "scans", "rocket scans"),
        ("flag list", "", "", "outsider researcher1"),
    ] {
        let shown = |account| site.column(account, &format!("{listing} --sort name"), "name").join(" ");
        assert_eq!(["researcher1", "subadmin", "admin"].map(shown), [user, sub_admin, admin], "{listing}");
    }

    // Not in any column either, though researcher2 is in both the other team and the other project.
    for account in ["researcher1", "subadmin"] {
        for (listing, _) in LISTINGS {
            let printed = site.does(account, &format!("{listing} --csv"));
            for hidden in ["outsider", "skunkworks", "moonshot", "rocket", "launch"] {
                assert!(!printed.contains(hidden), "{account}: {listing}\n{printed}");
            }
        }
        for filter in ["team=skunkworks", "project=moonshot"] {
            assert!(
                site.rows(account, &format!("user list --where {filter}")).is_empty(),
                "{account} {filter}"
            );
        }
    }
}

#[test]
fn a_mistyped_name_gets_a_suggestion_but_only_from_what_the_caller_sees() {
    let site = Site::of(trial!());
    furnish(&site);
    for (line, meant) in [
        ("user show outsidr", "outsider"),
        ("user deactivate outsidr --reason away", "outsider"),
        ("user list --where name=outsidr", "outsider"),
        ("team members skunkwork", "skunkworks"),
        ("team add skunkwork researcher1", "skunkworks"),
        ("user list --where team=skunkwork", "skunkworks"),
        ("project show moonshto", "moonshot"),
        ("project add moonshto researcher1", "moonshot"),
        ("vault list --where name=rokcet", "rocket"),
    ] {
        let (told, kept) = (site.tries("admin", line).stderr, site.tries("subadmin", line).stderr);
        assert!(told.contains(&format!("did you mean {meant}?")), "{line}: {told}");
        assert!(!kept.contains(meant), "{line}: {kept}");
    }
    for (line, meant) in [
        ("user profile researcher1 subadmin", "sub-admin"),
        ("user grant researcher1 team.craete", "team.create"),
        ("project level study medcal", "medical"),
        ("level define strict ethcis", "ethics"),
        ("user list --where rloe=user", "role"),
        ("user list --sort nmae", "name"),
    ] {
        let outcome = site.tries("admin", line);
        assert!(
            outcome.code != Some(0) && outcome.stderr.contains(&format!("did you mean {meant}?")),
            "{line}"
        );
    }
    site.tries("researcher1", "strongroom vault check scnas")
        .fails(FAILED, "did you mean researcher1/scans?");
}

#[test]
fn names_that_differ_only_by_case_or_look_alike_cannot_both_exist() {
    let site = Site::of(trial!());
    for (home, name) in [("first", "adrnin"), ("second", "researcherl"), ("third", "ADM1N")] {
        site.register(home, name, &site.issuer()).fails(FAILED, "looks too much like");
    }
    site.register("cyrillic", "\u{430}dmin", &site.issuer()).fails(USAGE, "use a letter from a to z");
    site.rejects("admin", "team create LAB", "team.create lab", "is taken");
    site.does("superadmin", "project create pilot");
    for (line, like) in [
        ("team create Iab", "lab"),
        ("project create pi1ot", "pilot"),
        ("requirement define privacy_training", "privacy-training"),
        ("level define rnedical privacy-training", "medical"),
        ("profile define sub.admin admin", "sub-admin"),
        ("strongroom vault create h0me", "home"),
    ] {
        site.rejects("superadmin", line, "", &format!("looks too much like {like}"));
    }
    site.enrol(&["researcher3"]);
}

#[test]
fn formulas_and_escape_codes_in_peoples_text_stay_inert_wherever_they_are_printed() {
    let site = Site::of(trial!());
    let hostile = "=1+1;@SUM(A1)\u{1b}[2J\u{9b}\u{202e}\r\n+2";
    let assert_inert = |outcome: Outcome| {
        let printed = outcome.stdout + &outcome.stderr;
        assert!(printed.contains("SUM(A1)"), "{printed:?}");
        assert!(!printed.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\r']), "{printed:?}");
        assert!(!printed.contains("\n+2"), "{printed:?}");
    };
    for (line, listing, column) in [
        ("user deactivate researcher2 --reason", "user list --where name=researcher2", "reason"),
        ("user flag researcher2 --reason", "flag list", "reason"),
        ("announcement send", "announcement list", "text"),
        ("requirement define ethics --description", "requirement list --where name=ethics", "description"),
    ] {
        site.command("admin", &format!("strongroom-admin {line}")).arg(hostile).outcome().succeeds();
        assert_eq!(text(&site.rows("admin", listing)[0][column]), hostile);
        for format in ["", "--json", "--csv"] {
            assert_inert(site.tries("admin", &format!("{listing} --columns {column} {format}")));
        }
        let csv = site.does("admin", &format!("{listing} --columns {column} --csv"));
        assert!(csv.starts_with(&format!("{column}\n'=1+1;'@SUM")) && csv.lines().count() == 2, "{csv}");
    }
    site.await_record("--action account.reason");
    for (account, line) in [
        ("admin", "user show researcher2"),
        ("admin", "why researcher2 login"),
        ("admin", "user activate researcher2 --dry-run"),
        ("researcher1", "strongroom login"),
        ("researcher2", "strongroom login"),
        ("auditor", "strongroom-audit query --action account.reason"),
    ] {
        assert_inert(site.tries(account, line));
    }
}
