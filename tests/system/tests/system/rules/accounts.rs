//! An account's states, and the privacy of its vaults.

use strongroom_system_tests::{DENIED, USAGE, trial};

use super::{NOT_ACTIVE, Site};

#[test]
fn a_new_account_has_nothing_until_it_is_both_in_a_team_and_activated() {
    let site = Site::of(trial!());
    site.enrol(&["ada"]);
    let standing = ["role", "state", "permissions", "teams"].map(|field| site.field("ada", field));
    assert_eq!(standing, ["user", "new", "", ""]);
    site.refuses("ada", "user activate ada --team lab", "session.login ada", NOT_ACTIVE);
    site.refuses("admin", "user activate ada", "account.state ada", "active only while it is in a team");

    site.changes("admin", "team add lab ada", &["account.teams ada: none -> lab"]);
    site.refuses("ada", "strongroom login", "session.login ada", NOT_ACTIVE);
    let other_keys = format!("user activate ada --fingerprint {}", site.field("admin", "fingerprint"));
    site.refuses("admin", &other_keys, "account.state ada", "registered with other keys");
    site.changes(
        "admin",
        &format!("user activate ada --fingerprint {}", site.field("ada", "fingerprint")),
        &[
            &format!("account.permissions ada: none -> {}", site.profile("user")),
            "account.state ada: new -> active",
        ],
    );
    site.does("ada", "strongroom login");
}

#[test]
fn an_account_marked_for_escrow_still_works_and_a_deactivated_one_is_told_the_reason() {
    let site = Site::of(trial!());
    site.refuses("admin", "user escrow researcher2", "account.state researcher2", "only a super-admin");
    let marked = "account.state researcher2: active -> active-escrow";
    site.changes("superadmin", "user escrow researcher2", &[marked]);
    site.does("researcher2", "strongroom login; strongroom vault check home");
    site.changes("superadmin", "user escrow researcher2", &[marked]);

    site.tries("admin", "user deactivate researcher2").fails(USAGE, "--reason");
    site.changes(
        "admin",
        "user deactivate researcher2 --reason sabbatical",
        &[
            "account.earlier-state researcher2: none -> active-escrow",
            "account.reason researcher2: none -> sabbatical",
            "account.state researcher2: active-escrow -> deactivated",
        ],
    );
    site.refuses("researcher2", "strongroom login", "session.login", "was deactivated: sabbatical");
    site.tries("researcher2", "user list").fails(DENIED, "a deactivated account can do nothing");
    site.changes(
        "admin",
        "user activate researcher2",
        &[
            "account.earlier-state researcher2: active-escrow -> none",
            "account.reason researcher2: sabbatical -> none",
            "account.state researcher2: deactivated -> active-escrow",
        ],
    );
    site.does("researcher2", "strongroom vault check home");
}

#[test]
fn no_role_reads_or_lists_another_persons_vault() {
    let site = Site::of(trial!());
    site.does("researcher1", "strongroom vault create diary; strongroom vault check diary");
    assert_eq!(site.column("researcher1", "vault list", "name"), ["diary", "home"]);
    for account in ["researcher2", "subadmin", "admin", "superadmin"] {
        // A vault that is not there gets the same answer, or names could be guessed.
        for (verb, vault) in [("vault check", "diary"), ("snapshot list", "diary"), ("vault check", "dairy")]
        {
            let (line, recorded) =
                (format!("strongroom {verb} researcher1/{vault}"), format!("vault.open researcher1/{vault}"));
            site.refuses(account, &line, &recorded, "no role reads or changes another person's vault");
        }
        assert!(site.rows(account, "vault list --where owner=researcher1").is_empty(), "{account}");
    }

    // Nor does a tag share it with the project's manager.
    site.does("researcher1", "strongroom vault tag diary study");
    site.refuses(
        "subadmin",
        "strongroom vault check researcher1/diary",
        "vault.open",
        "another person's vault",
    );
}
