//! Roles, permissions and profiles, and who may change them.

use std::fs;
use std::time::Duration;

use strongroom_common::{RandomId, Timestamp};
use strongroom_keys::{Instruction, Order};
use strongroom_system_tests::{DENIED, USAGE, trial};

use super::{NEEDS_PERMISSION, RANK, SUB_ADMINS_REACH, Site, USERS_REACH};

#[test]
fn a_permission_says_which_action_and_the_role_how_far_it_reaches() {
    let site = Site::of(trial!());
    site.does("admin", "team create other");
    site.hire("ada", "user", "other");
    let revoke = |name| format!("user revoke {name} vault.tag");
    let revoked =
        |name| format!("account.permissions {name}: vault.read vault.write vault.create vault.tag *");
    site.refuses("researcher1", &revoke("researcher1"), "account.permissions researcher1", NEEDS_PERMISSION);

    site.does("admin", "user grant researcher1 account.permissions");
    site.changes("researcher1", &revoke("researcher1"), &[&revoked("researcher1")]);
    site.refuses("researcher1", &revoke("researcher2"), "account.permissions researcher2", USERS_REACH);
    site.changes("subadmin", &revoke("researcher2"), &[&revoked("researcher2")]);
    site.refuses("subadmin", &revoke("ada"), "account.permissions ada", SUB_ADMINS_REACH);
    site.changes("admin", &revoke("ada"), &[&revoked("ada")]);
}

#[test]
fn a_change_of_role_leaves_permissions_alone_and_any_role_holds_any_number() {
    let site = Site::of(trial!());
    let (few, all) = (site.profile("user"), site.profile("admin"));
    site.changes("admin", "user role researcher2 admin", &["account.role researcher2: user -> admin"]);
    assert_eq!(site.field("researcher2", "permissions"), few);
    site.refuses("researcher2", "team create other", "team.create other", NEEDS_PERMISSION);

    let granted = format!("account.permissions researcher2: {few} -> {all}");
    site.changes("admin", &format!("user grant researcher2 {}", all.replace(' ', ",")), &[&granted]);
    site.changes("admin", "user role researcher2 user", &["account.role researcher2: admin -> user"]);
    assert_eq!(site.field("researcher2", "permissions"), all);
    site.refuses("researcher2", "user show researcher1", "admin.list", USERS_REACH);

    let revoked = format!("account.permissions admin: {all} -> none");
    site.changes("superadmin", &format!("user revoke admin {}", all.replace(' ', ",")), &[&revoked]);
    assert_eq!(site.field("admin", "role"), "admin");
}

#[test]
fn a_super_admin_passes_permission_checks_but_not_keys_the_audit_or_the_site_key() {
    let site = Site::of(trial!());
    site.does("superadmin", &format!("user revoke superadmin {}", site.profile("admin").replace(' ', ",")));
    assert_eq!(site.field("superadmin", "permissions"), "");
    site.changes("superadmin", "team create other", &["team.create other: none -> *"]);
    site.changes("superadmin", "user grant researcher2 team.create", &["account.permissions researcher2: *"]);

    let check = "strongroom vault check researcher1/home";
    site.refuses("superadmin", check, "vault.open researcher1/home", "another person's vault");
    site.tries("superadmin", "strongroom-audit query").fails(DENIED, "invitation");
    let (account, identity) = ("admin".parse().unwrap(), site.identity("admin").public());
    let order = Order {
        issued: Timestamp::now(),
        id: RandomId::generate(),
        expires: Timestamp::now().plus(Duration::from_hours(1)),
        instruction: Instruction::FirstSuperAdmin { account, identity: identity.into() },
    };
    let own_order = site.client("superadmin").sign(&order).unwrap().to_json();
    fs::write(site.path("own.order"), own_order).unwrap();
    let (outcome, records) = site.changes_nothing("superadmin", "order execute own.order");
    outcome.fails(DENIED, "security violation");
    assert!(records.iter().any(|record| record.action == "security.violation"), "{records:#?}");
}

#[test]
fn a_demoted_super_admin_gets_what_they_last_held_in_the_role_or_else_its_default() {
    let site = Site::of(trial!());
    site.does(
        "superadmin",
        "user revoke researcher2 vault.create,vault.tag,vault.share,group.create,project.members",
    );
    site.does("superadmin", "user role researcher2 super-admin; user grant researcher2 level.define");
    site.changes(
        "superadmin",
        "user role researcher2 user",
        &[
            "account.permissions researcher2: vault.read vault.write level.define -> vault.read vault.write",
            "account.role researcher2: super-admin -> user",
        ],
    );
    site.refuses("researcher2", "strongroom vault create more", "vault.create", NEEDS_PERMISSION);

    site.does("superadmin", "user role researcher2 super-admin");
    let default = format!("account.permissions researcher2: * -> {}", site.profile("sub-admin"));
    let role = "account.role researcher2: super-admin -> sub-admin";
    site.changes("superadmin", "user role researcher2 sub-admin", &[&default, role]);
}

#[test]
fn super_admins_keep_the_profiles_and_one_sets_role_and_permissions_at_once() {
    let site = Site::of(trial!());
    let (define, only) =
        ("profile define clerk sub-admin account.view", "only a super-admin keeps the profiles");
    let clerk = r#"{"permissions":["account.view"],"role":"sub-admin"}"#;
    site.refuses("admin", define, "profile.create clerk", only);
    site.changes("superadmin", define, &[&format!("profile.create clerk: none -> {clerk}")]);
    site.changes(
        "admin",
        "user profile researcher2 clerk",
        &[
            &format!("account.permissions researcher2: {} -> account.view", site.profile("user")),
            "account.role researcher2: user -> sub-admin",
        ],
    );

    // Neither half is applied where only one could be.
    site.does("superadmin", "profile define chief admin vault.read; profile define keeper user level.define");
    for (profile, rule) in
        [("chief", "to give a role you need one at least as high"), ("keeper", "a permission that they lack")]
    {
        let line = format!("user profile researcher2 {profile}");
        site.refuses("subadmin", &line, "account.profile researcher2", rule);
    }
    site.refuses("admin", "profile delete clerk", "profile.delete clerk", only);
    site.changes("superadmin", "profile delete clerk", &[&format!("profile.delete clerk: {clerk} -> none")]);
}

#[test]
fn changing_a_role_takes_one_as_high_as_both_the_old_and_the_new() {
    let site = Site::of(trial!());
    let too_high = "to give a role you need one at least as high";
    site.changes(
        "subadmin",
        "user role researcher2 sub-admin",
        &["account.role researcher2: user -> sub-admin"],
    );
    site.changes("subadmin", "user role researcher2 user", &["account.role researcher2: sub-admin -> user"]);
    site.refuses("subadmin", "user role researcher2 admin", "account.role researcher2", too_high);
    site.refuses("subadmin", "user role subadmin admin", "account.role subadmin", too_high);
    site.refuses("admin", "user role admin super-admin", "account.role admin", too_high);

    site.changes("admin", "user role researcher2 admin", &["account.role researcher2: user -> admin"]);
    site.refuses("subadmin", "user role researcher2 user", "account.role researcher2", RANK);
    site.refuses("subadmin", "user deactivate researcher2 --reason rival", "account.state researcher2", RANK);
    site.refuses("subadmin", "team remove lab researcher2", "account.teams researcher2", RANK);
    site.refuses("admin", "user role superadmin admin", "account.role superadmin", RANK);
}

#[test]
fn nobody_grants_a_permission_that_they_lack() {
    let site = Site::of(trial!());
    let (few, rule) = (site.profile("user"), "nobody grants a permission that they lack");
    let granted = format!("account.permissions researcher2: {few} -> {few} project.certify");
    site.changes("subadmin", "user grant researcher2 project.certify", &[&granted]);
    site.refuses("subadmin", "user grant researcher2 team.create,level.define", "account.permissions", rule);
    site.refuses("subadmin", "user grant subadmin level.define", "account.permissions subadmin", rule);

    // Nor by activating a new account, which is given the default ones.
    site.enrol(&["ada"]);
    site.does("admin", "user revoke subadmin vault.create");
    site.does("subadmin", "user activate ada --team lab");
    assert_eq!(site.field("ada", "permissions"), few.replace(" vault.create", ""));
}

#[test]
fn super_admins_make_and_demote_each_other_but_the_last_one_stays() {
    let site = Site::of(trial!());
    let is_last = || {
        for (line, recorded) in [
            ("user role superadmin admin", "account.role superadmin"),
            ("user profile superadmin admin", "account.profile superadmin"),
            ("user deactivate superadmin --reason retired", "account.state superadmin"),
            ("team remove administrators superadmin", "account.teams superadmin"),
        ] {
            site.refuses(
                "superadmin",
                line,
                recorded,
                "the last super-admin cannot be demoted or deactivated",
            );
        }
    };
    is_last();
    site.changes("superadmin", "user role admin super-admin", &["account.role admin: admin -> super-admin"]);
    site.does("admin", "user role superadmin admin");
    site.changes(
        "admin",
        "user role superadmin super-admin",
        &["account.role superadmin: admin -> super-admin"],
    );
    site.refuses("superadmin", "user role admin,superadmin admin", "account.role superadmin", "the last");

    // One who cannot log in does not count.
    site.does("superadmin", "user deactivate admin --reason away");
    is_last();
}

#[test]
fn role_changes_stay_in_the_audit_log_from_installation_on() {
    let site = Site::of(trial!());
    site.does("superadmin", "user role researcher2 admin; user role researcher2 user");
    site.does("superadmin", "team remove lab researcher2; team remove administrators admin");
    for erasure in ["audit delete", "user delete researcher2"] {
        site.tries("superadmin", erasure).fails(USAGE, "unrecognized subcommand");
    }
    site.restart();

    let history = site.await_records(5, "--action account.role").into_iter().map(|record| {
        let (actor, object, values) = (record.actor.unwrap(), record.object.unwrap(), record.details);
        format!("{actor} made {object} {} from {}", values["after"], values["before"])
    });
    assert_eq!(
        history.collect::<Vec<_>>(),
        [
            "sitekey made superadmin super-admin from user",
            "superadmin made admin admin from user",
            "admin made subadmin sub-admin from user",
            "superadmin made researcher2 admin from user",
            "superadmin made researcher2 user from admin",
        ]
    );
    site.verify().succeeds();
}
