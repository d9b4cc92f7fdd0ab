//! Exports from a personnel system, which have their own words and some rows that cannot be applied.

use std::fs;

use serde_json::Value;
use strongroom_system_tests::{DENIED, FAILED, USAGE, checkout, trial};

use super::{IMPORT, assert_bad_rows, assert_listed, save};
use crate::rules::Site;

const SKIPPING: &str = "user import roster.csv --skip-bad-rows";

#[test]
fn the_manuals_mapping_applies_an_exports_good_rows_and_lists_the_rest() {
    let site = Site::of(trial!());
    site.enrol(&["ada", "cyd"]);
    site.does("admin", "team create public-health");
    let page = fs::read_to_string(checkout().join("docs/administrators/rosters.md")).unwrap();
    let mapping = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    fs::write(site.path("map.toml"), mapping).unwrap();
    save(
        &site,
        "Name,Network ID,Department,Employment status,Course valid until\n\
         Ada L,ada,Public Health,Employed,2099-03-14\n\
         Bob S,bob,Public Health,Employed,2099-03-14\n\
         Cyd C,cyd,\"Biology, Cell and Molecular\",Employed,2001-03-14\n\
         Rae T,researcher2,Public Health,TERMINATED,2001-03-14\n\
         Rae O,researcher1,\"Biology, Cell and Molecular\",On leave,2099-03-14\n",
    );
    let bad = [(3, "there is no account bob"), (4, "in the past"), (5, "in the past")];
    assert_bad_rows(&site, "admin", &format!("{IMPORT} --map map.toml"), FAILED, &bad);

    let import = format!("{SKIPPING} --map map.toml");
    let (foretold, _) = site.changes_nothing("admin", &format!("{import} --dry-run"));
    let outcome = site.tries("admin", &import);
    assert_eq!(foretold.stdout, format!("{}This was a dry run: nothing was changed.\n", outcome.stdout));
    assert_listed(&outcome, &bad);
    outcome.fails(FAILED, "the other rows were applied; rows skipped and listed above: 3");
    let users = |column| site.column("admin", "user list --where role=user", column);
    assert_eq!(users("name"), ["ada", "cyd", "researcher1", "researcher2"]);
    assert_eq!(users("state"), ["active", "new", "active", "deactivated"]);
    assert_eq!(users("teams"), ["public-health", "", "lab", "lab"]);
    assert_eq!(
        site.column("admin", "project certifications --where expires=2099-03-14", "name"),
        ["ada", "researcher1"]
    );
    assert_bad_rows(&site, "admin", &import, FAILED, &bad);
}

#[test]
fn a_team_is_not_split_at_its_space() {
    let site = Site::of(trial!());
    site.does("admin", "team create public; team create health");
    save(&site, "account,team\nresearcher1,Public Health\n");
    assert_bad_rows(&site, "admin", IMPORT, FAILED, &[(2, "there is no team \"Public Health\"")]);
    site.does("admin", "team create public-health");
    site.changes("admin", IMPORT, &["account.teams researcher1: lab -> lab public-health"]);
}

#[test]
fn a_skipped_row_takes_with_it_what_depends_on_it_and_nothing_else() {
    let site = Site::of(trial!());
    site.enrol(&["ada"]);
    save(
        &site,
        "account,team,state,share,role\n\
         ada,lab,,,admin\n\
         ada,,active,,\n\
         researcher1,lab,,60GiB,admin\n\
         researcher2,lab,,60GiB,\n\
         researcher2,,Terminated,,\n\
         researcher2,,active,,\n",
    );
    let outcome = site.tries("subadmin", &format!("{SKIPPING} --json"));
    let printed: Vec<Value> =
        outcome.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let (report, faults) = printed.split_last().unwrap();
    assert_eq!(
        faults.iter().map(|fault| fault["line"].as_u64().unwrap()).collect::<Vec<_>>(),
        [2, 3, 4, 6, 7]
    );
    assert_eq!(report["applied"], true);
    outcome.fails(DENIED, "rows skipped and listed above: 5");
    assert_eq!(site.column("admin", "team members lab", "share"), ["", "64424509440"]);

    save(&site, "account\nnobody\nada\n");
    let outcome = site.tries("admin", "team add lab --roster roster.csv --skip-bad-rows");
    assert_listed(&outcome, &[(2, "there is no account nobody")]);
    assert_eq!(site.field("ada", "teams"), "lab");
    site.tries("admin", "team add lab ada --skip-bad-rows").fails(USAGE, "go with --roster");
}
