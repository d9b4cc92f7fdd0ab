//! Teams: their quota, their members and their sub-admins.

use strongroom_system_tests::{FAILED, trial};

use super::{NEEDS_PERMISSION, SUB_ADMINS_REACH, Site};

#[test]
fn a_vault_is_charged_to_one_of_its_owners_teams_and_only_within_that_teams_quota() {
    let site = Site::of(trial!());
    site.does("admin", "team create other");
    site.does("researcher2", "strongroom vault create data");
    let (charge, rule) = ("strongroom vault charge data other", "charged to one of its owner's teams");
    site.refuses("researcher2", charge, "vault.team researcher2/data", rule);
    site.refuses("researcher2", "strongroom vault create more --team other", "vault.create", rule);

    site.does("admin", "team add other researcher2; team quota other 1B");
    site.rejects("researcher2", charge, "vault.team researcher2/data", "quota");
    site.changes("admin", "team quota other 1GiB", &["team.quota other: 1 -> 1073741824"]);
    site.changes("researcher2", charge, &["vault.team researcher2/data: lab -> other"]);
    let used = site.column("researcher2", "vault list --where name=data", "used");
    assert_ne!(used, ["0"]);
    assert_eq!(site.column("admin", "team show other", "used"), used);
}

#[test]
fn a_sub_admin_sees_and_manages_the_assigned_teams_and_no_other() {
    let site = Site::of(trial!());
    site.does("admin", "team create other");
    site.hire("ada", "user", "other");
    site.does("admin", "team add other researcher2");
    for (line, recorded) in [
        ("team show other", "admin.list"),
        ("team members other", "admin.list"),
        ("user show ada", "admin.list"),
        ("team add other researcher1", "account.teams researcher1"),
        ("team remove other researcher2", "account.teams researcher2"),
        ("team share other 1KiB researcher2", "account.shares researcher2"),
        ("team quota other 1KiB", "team.quota other"),
        ("team delete other", "team.delete other"),
        // Being in a team is not managing it.
        ("team add administrators researcher1", "account.teams researcher1"),
    ] {
        site.refuses("subadmin", line, recorded, SUB_ADMINS_REACH);
    }

    assert_eq!(site.column("subadmin", "team members lab", "name"), ["researcher1", "researcher2"]);
    site.does("subadmin", "user deactivate researcher2 --reason away; user activate researcher2");
    site.changes(
        "subadmin",
        "team remove lab researcher2",
        &["account.teams researcher2: lab other -> other"],
    );
    assert_eq!(site.field("researcher2", "state"), "active");
    site.refuses("subadmin", "user show researcher2", "admin.list", SUB_ADMINS_REACH);
}

#[test]
fn a_sub_admin_divides_no_more_than_the_teams_quota() {
    let site = Site::of(trial!());
    site.does("admin", "team quota lab 3GiB");
    let second = "team share lab 2GiB researcher2";
    site.changes(
        "subadmin",
        "team share lab 2GiB researcher1",
        &["account.shares researcher1: none -> 2147483648"],
    );
    site.rejects("subadmin", second, "account.shares researcher2", "more than a quota of 3");
    site.rejects("subadmin", "team quota lab 1GiB", "team.quota lab", "more than a quota of 1");
    site.refuses("researcher1", "team share lab none researcher1", "account.shares", NEEDS_PERMISSION);
    site.changes(
        "subadmin",
        "team share lab none researcher1",
        &["account.shares researcher1: 2147483648 -> none"],
    );
    site.does("subadmin", second);
}

#[test]
fn a_sub_admin_takes_on_an_account_in_no_team_but_cannot_touch_another_teams_member() {
    let site = Site::of(trial!());
    site.enrol(&["ada", "bob", "cyd"]);
    site.does("admin", "user deactivate bob --reason unknown; team create other; team add other cyd");
    site.refuses("subadmin", "user deactivate ada --reason unknown", "account.state ada", SUB_ADMINS_REACH);
    let joined = ["account.teams ada: none -> lab", "account.teams bob: none -> lab"];
    site.changes("subadmin", "team add lab ada bob", &joined);
    site.does("subadmin", "user activate ada bob");
    for account in ["ada", "bob"] {
        site.does(account, "strongroom login");
    }

    let take = || site.refuses("subadmin", "team add lab cyd", "account.teams cyd", "that is in no team");
    take();
    site.does("admin", "user activate cyd");
    take();
    for (line, recorded) in [
        ("user deactivate cyd --reason poached", "account.state cyd"),
        ("user role cyd sub-admin", "account.role cyd"),
        ("user profile cyd user", "account.profile cyd"),
        ("user grant cyd team.create", "account.permissions cyd"),
    ] {
        site.refuses("subadmin", line, recorded, SUB_ADMINS_REACH);
    }
    site.does("admin", "user deactivate cyd --reason away");
    take();
    site.refuses("subadmin", "user activate cyd", "account.state cyd", SUB_ADMINS_REACH);
}

#[test]
fn leaving_the_last_team_deactivates_and_resets_until_an_admin_sets_the_role_again() {
    let site = Site::of(trial!());
    let default = site.profile("user");
    site.does("subadmin", "user grant researcher2 project.certify");
    site.changes(
        "subadmin",
        "team remove lab researcher2",
        &[
            "account.awaits-role researcher2: false -> true",
            "account.last-team researcher2: none -> lab",
            &format!("account.permissions researcher2: {default} project.certify -> {default}"),
            "account.reason researcher2: none -> it left its last team, lab",
            "account.state researcher2: active -> deactivated",
            "account.teams researcher2: lab -> none",
        ],
    );
    site.refuses("researcher2", "strongroom login", "session.login", "left its last team");

    let (take_on, set_role) = ("user activate researcher2 --team lab", "user role researcher2 user");
    site.refuses("subadmin", take_on, "account.teams researcher2", "only after an admin has set its role");
    site.refuses("subadmin", set_role, "account.role researcher2", SUB_ADMINS_REACH);
    site.changes("admin", set_role, &["account.awaits-role researcher2: true -> false"]);
    site.does("subadmin", take_on);
    site.does("researcher2", "strongroom login");
    assert_eq!(site.field("researcher2", "permissions"), default);
}

#[test]
fn a_sub_admins_new_team_has_the_default_quota_which_only_an_admin_raises() {
    let site = Site::of(trial!());
    site.does("admin", "settings default-quota 2KiB; user grant researcher2 team.create");
    site.refuses("researcher2", "team create own", "team.create own", "only a sub-admin or above");
    site.changes(
        "subadmin",
        "team create own",
        &[
            r#"team.create own: none -> *"quota":{"storage":2048}}"#,
            "account.assigned-teams subadmin: lab -> lab own",
        ],
    );
    site.refuses("subadmin", "team quota own 2049B", "team.quota own", "only an admin raises a team's quota");
    site.changes("subadmin", "team quota own 1KiB", &["team.quota own: 2048 -> 1024"]);
    site.changes("admin", "team quota own 4KiB", &["team.quota own: 1024 -> 4096"]);
    site.changes("superadmin", "team quota own 8KiB", &["team.quota own: 4096 -> 8192"]);
}

#[test]
fn whoever_deletes_a_team_is_not_shown_the_vaults_that_counted_towards_it() {
    let site = Site::of(trial!());
    site.does("subadmin", "team create own; team add own researcher2");
    site.does("researcher2", "strongroom vault create secret-study --team own");
    site.does("subadmin", "team remove own researcher2");
    let told = site.does("subadmin", "team delete own");
    assert!(told.contains("own") && !told.contains("secret-study"), "{told}");
    site.await_record("--action vault.team --object researcher2/secret-study");
}

#[test]
fn the_last_team_goes_on_paying_for_a_leavers_vaults_until_another_takes_them_on() {
    let site = Site::of(trial!());
    site.does("researcher2", "strongroom vault create diary");
    let size = site.column("researcher2", "vault list --where name=diary", "used").remove(0);
    // The vault was made in lab, and has since passed to annex.
    site.does("subadmin", "team create annex; team add annex researcher2; team remove lab researcher2");
    site.does("subadmin", "team remove annex researcher2");
    let of_team = |team, column| site.column("subadmin", &format!("team show {team}"), column).remove(0);
    assert_eq!([of_team("annex", "used"), of_team("annex", "former_members")], [&size, "researcher2"]);
    assert_eq!(
        [site.field("researcher2", "used"), site.field("researcher2", "charged_to")],
        [&size, "annex"]
    );
    assert!(site.rows("admin", "vault list --where name=diary").is_empty());

    site.tries("subadmin", "team delete annex").fails(FAILED, "still pays for the vaults of former members");
    site.does("admin", "team create alumni; team add alumni researcher2; team delete annex");
    assert_eq!(site.field("researcher2", "charged_to"), "alumni");

    // A team's members do not learn who has left it.
    site.does(
        "admin",
        "team add lab researcher2; team remove alumni researcher2; team remove lab researcher2",
    );
    assert_eq!(of_team("lab", "former_members"), "researcher2");
    assert_eq!(site.column("researcher1", "team show lab", "former_members"), [""]);
}
