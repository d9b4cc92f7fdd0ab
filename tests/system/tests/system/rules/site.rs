//! What is left to admins: settings, assignments, announcements and flags.

use strongroom_system_tests::trial;

use super::{NEEDS_PERMISSION, SUB_ADMINS_REACH, Site};

/// What a login tells its user.
fn greeting(site: &Site, account: &str) -> String {
    let outcome = site.tries(account, "strongroom login");
    outcome.stderr.clone() + &outcome.succeeds()
}

#[test]
fn settings_are_for_admins_and_super_admins_whatever_others_are_granted() {
    let site = Site::of(trial!());
    site.does("admin", "user grant subadmin,researcher2 settings.change");
    for account in ["researcher2", "subadmin"] {
        let rule = "settings are for admins and super-admins only";
        site.refuses(account, "settings show", "admin.list settings", rule);
        site.refuses(account, "settings default-quota 1KiB", "settings.default-quota site", rule);
    }
    let lowered = "settings.default-quota site: 107374182400 -> 1024";
    site.changes("admin", "settings default-quota 1KiB", &[lowered]);
    site.changes("superadmin", "settings audit-files ids", &["settings.audit-files site: paths -> ids"]);
    assert_eq!(site.column("admin", "settings show", "audit_files"), ["ids"]);
}

#[test]
fn only_an_admin_assigns_a_team_and_only_to_a_sub_admin() {
    let site = Site::of(trial!());
    site.does("admin", "user profile researcher2 sub-admin; user grant subadmin team.assign");
    let (assign, recorded) = ("team assign lab researcher2", "account.assigned-teams researcher2");
    site.refuses("subadmin", assign, recorded, "only an admin assigns a team");
    site.refuses("admin", "team assign lab researcher1", "account.assigned-teams", "only to a sub-admin");

    site.changes("admin", assign, &[&format!("{recorded}: none -> lab")]);
    site.does("researcher2", "user show researcher1");
    site.changes("admin", "team unassign lab researcher2", &[&format!("{recorded}: lab -> none")]);
    site.refuses("researcher2", "user show researcher1", "admin.list", SUB_ADMINS_REACH);
}

#[test]
fn an_announcement_is_shown_at_login_to_those_it_is_for_until_it_is_withdrawn() {
    let site = Site::of(trial!());
    site.refuses("subadmin", "announcement send outage", "announcement.create", NEEDS_PERMISSION);
    site.does("admin", "user grant subadmin announcement.send");
    site.refuses("subadmin", "announcement send outage", "announcement.create", SUB_ADMINS_REACH);

    site.changes(
        "admin",
        "announcement send outage",
        &[r#"announcement.create 1: none -> *"text":"outage"}"#],
    );
    site.does("subadmin", "announcement send seminar --team lab");
    let shown = |account| ["outage", "seminar"].map(|text| greeting(&site, account).contains(text));
    assert_eq!([shown("researcher2"), shown("superadmin")], [[true, true], [true, false]]);

    site.refuses("subadmin", "announcement withdraw 1", "announcement.delete 1", SUB_ADMINS_REACH);
    site.changes("admin", "announcement withdraw 1", &["announcement.delete 1: * -> none"]);
    assert_eq!(shown("researcher2"), [false, true]);
}

#[test]
fn a_flag_is_shown_to_the_super_admins_at_login_and_never_to_its_subject() {
    let site = Site::of(trial!());
    let flag = "user flag researcher2 --reason copying";
    site.refuses("subadmin", flag, "flag.create researcher2", NEEDS_PERMISSION);
    site.changes("admin", flag, &[r#"flag.create 1: none -> {"account":"researcher2"*"reason":"copying"}"#]);
    assert!(greeting(&site, "superadmin").contains("Flags that wait for a super-admin: 1"));
    assert_eq!(site.column("superadmin", "flag list", "reason"), ["copying"]);
    for account in ["researcher2", "subadmin"] {
        assert!(!greeting(&site, account).contains("Flags") && site.rows(account, "flag list").is_empty());
    }

    site.refuses("admin", "flag clear 1", "flag.delete 1", "only a super-admin clears a flag");
    site.changes("superadmin", "flag clear 1", &["flag.delete 1: * -> none"]);
    assert!(!greeting(&site, "superadmin").contains("Flags"));

    site.does("admin", "user flag superadmin --reason meddling");
    assert!(site.rows("superadmin", "flag list").is_empty());
    site.refuses("superadmin", "flag clear 2", "flag.delete 2", "nobody clears a flag on themselves");
}
