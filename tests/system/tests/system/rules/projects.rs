//! Projects: their tags, members, managers and certifications.

use strongroom_system_tests::{DENIED, is_mounted, trial, wait_until};

use super::{NEEDS_PERMISSION, SUB_ADMINS_REACH, Site, USERS_REACH};

const MEMBERS_ONLY: &str = "a tagged vault is only for members of its project";
const CERTIFIED_ONLY: &str = "only for those who hold every certification that its project requires";
const OPEN: &str = "strongroom vault check data";

#[test]
fn a_tagged_vault_opens_only_for_a_member_whose_certifications_all_hold() {
    let site = Site::of(trial!());
    let is_shut = |rule| site.refuses("researcher1", OPEN, "vault.open researcher1/data", rule);
    site.does("researcher1", &format!("strongroom vault create data --project study; {OPEN}"));

    site.does("subadmin", "project remove study researcher1");
    is_shut(MEMBERS_ONLY);
    let folder = site.scratch("data");
    site.mount("researcher1", "data", &folder).fails(DENIED, MEMBERS_ONLY);
    assert!(!is_mounted(&folder));
    site.does("researcher1", "strongroom vault check home");

    site.does("subadmin", "project add study researcher1");
    site.does("admin", "requirement define ethics; level define medical privacy-training ethics");
    is_shut(CERTIFIED_ONLY);
    site.does("subadmin", "project certify study ethics researcher1 --until 30d");
    site.does("researcher1", OPEN);

    // On a slow machine the second can be over before the service has the request.
    let briefly = "project certify study ethics researcher1 --until 1s";
    wait_until("a brief certification", || site.tries("subadmin", briefly).code == Some(0));
    wait_until("it to expire", || site.tries("researcher1", OPEN).code != Some(0));
    is_shut(CERTIFIED_ONLY);
}

#[test]
fn a_subproject_has_its_own_members_and_requires_all_that_its_parent_does() {
    let site = Site::of(trial!());
    let (create, recorded) = ("strongroom vault create data --project scans", "vault.create");
    site.changes("subadmin", "project create scans --parent study", &[r#"project.create scans: *"study"}"#]);
    site.refuses("researcher1", create, recorded, MEMBERS_ONLY);
    site.does("subadmin", "project add scans researcher2");
    site.refuses("researcher2", create, recorded, CERTIFIED_ONLY);
    site.does("subadmin", "project certify scans privacy-training researcher2 --until 30d");
    site.does("researcher2", &format!("{create}; {OPEN}"));
    site.refuses("researcher2", "strongroom vault create more --project study", recorded, MEMBERS_ONLY);
    site.rejects("subadmin", "project delete study", "project.delete study", "still has subprojects");
    site.rejects("subadmin", "project delete scans", "project.delete scans", "still tagged");
}

#[test]
fn only_admins_define_requirements_and_levels() {
    let site = Site::of(trial!());
    site.does("admin", "user grant subadmin level.define");
    for (line, recorded, values) in [
        ("requirement define ethics", "requirement.create ethics", "none -> *"),
        ("level define strict ethics", "level.create strict", r#"none -> {"requirements":["ethics"]}"#),
        ("project level study strict", "project.level study", "medical -> strict"),
        ("level delete medical", "level.delete medical", "* -> none"),
    ] {
        site.refuses("subadmin", line, recorded, "only an admin defines requirements and security levels");
        site.changes("admin", line, &[&format!("{recorded}: {values}")]);
    }
}

#[test]
fn a_projects_sub_admin_manages_its_members_subprojects_and_certifications_and_no_others() {
    let site = Site::of(trial!());
    site.does("admin", "project create other");
    for (line, recorded, values) in [
        ("add PROJECT researcher2", "account.projects researcher2", "other -> other study"),
        (
            "certify PROJECT privacy-training researcher2 --until 2099-03-14",
            "account.certifications researcher2",
            "none -> 2099-03-14T23:59:59*",
        ),
        (
            "decertify PROJECT privacy-training researcher2",
            "account.certifications researcher2",
            "2099* -> none",
        ),
        ("remove PROJECT researcher2", "account.projects researcher2", "study -> none"),
    ] {
        let within = |project| format!("project {}", line.replace("PROJECT", project));
        site.refuses("subadmin", &within("other"), recorded, SUB_ADMINS_REACH);
        site.does("admin", &within("other"));
        site.changes("subadmin", &within("study"), &[&format!("{recorded}: {values}")]);
    }
    site.refuses("subadmin", "project create part --parent other", "project.create part", SUB_ADMINS_REACH);
    site.refuses("subadmin", "project members other", "admin.list", SUB_ADMINS_REACH);
    site.does("subadmin", "project create part --parent study; project add part researcher2");
}

#[test]
fn a_certification_from_another_project_counts_for_nothing() {
    let site = Site::of(trial!());
    site.does("admin", "project create other --level medical; project add other researcher1");
    site.refuses(
        "researcher1",
        "strongroom vault create data --project other",
        "vault.create",
        CERTIFIED_ONLY,
    );
}

#[test]
fn membership_comes_from_an_admin_or_a_manager_and_managing_is_not_membership() {
    let site = Site::of(trial!());
    let (add, recorded) = ("project add study researcher2", "account.projects researcher2");
    site.refuses("researcher2", add, recorded, USERS_REACH);
    site.refuses("researcher1", add, recorded, USERS_REACH);
    site.changes("admin", add, &[&format!("{recorded}: none -> study")]);

    site.does("admin", "project create other; project assign other subadmin");
    let create = "strongroom vault create data --project other";
    for account in ["subadmin", "admin", "superadmin"] {
        site.refuses(account, create, "vault.create", MEMBERS_ONLY);
    }
    site.changes(
        "subadmin",
        "project add other subadmin",
        &["account.projects subadmin: study -> other study"],
    );
    site.does("subadmin", create);
}

#[test]
fn making_a_sub_admin_a_manager_assigns_the_project_to_them() {
    let site = Site::of(trial!());
    site.does("admin", "user profile researcher2 sub-admin; user grant subadmin project.assign");
    let (assign, recorded) = ("project assign study researcher2", "account.assigned-projects researcher2");
    site.refuses("subadmin", assign, recorded, "only an admin assigns a project");
    site.refuses(
        "admin",
        "project assign study researcher1",
        "account.assigned-projects",
        "only a sub-admin",
    );

    site.changes("admin", assign, &[&format!("{recorded}: none -> study")]);
    assert_eq!(site.column("researcher2", "project list", "managers"), ["researcher2 subadmin"]);
    site.does("researcher2", "project add study admin");
    site.changes("admin", "project unassign study researcher2", &[&format!("{recorded}: study -> none")]);
    site.refuses("researcher2", "project remove study admin", "account.projects admin", SUB_ADMINS_REACH);
}

#[test]
fn members_tag_and_only_the_projects_manager_declassifies_or_removes_a_tag() {
    let site = Site::of(trial!());
    let (tag, recorded) = ("strongroom vault tag data study", "vault.project researcher1/data");
    for account in ["researcher1", "researcher2"] {
        site.does(account, "strongroom vault create data");
    }
    site.refuses("researcher2", tag, "vault.project researcher2/data", MEMBERS_ONLY);
    site.changes("researcher1", tag, &[&format!("{recorded}: none -> study")]);

    site.does("admin", "user grant researcher1 project.declassify,project.create");
    let (untag, rule) = ("vault untag researcher1/data --reason published", "only a project's manager");
    for account in ["researcher1", "admin", "superadmin"] {
        site.refuses(account, untag, recorded, rule);
    }
    site.refuses("researcher1", "strongroom declassify data / copy --reason mine", "vault.declassify", rule);
    assert!(!site.path("copy").exists());
    site.does("researcher1", "project create own; project add own researcher1");
    site.refuses("researcher1", "strongroom vault tag data own", recorded, "only that project's manager");

    site.changes("subadmin", untag, &[&format!("{recorded}: study -> none")]);
    assert_eq!(site.await_record("--actor subadmin --action vault.project").details["purpose"], "published");
}

#[test]
fn a_user_with_the_permission_creates_and_staffs_a_project_of_their_own() {
    let site = Site::of(trial!());
    site.refuses("researcher2", "project create own", "project.create own", NEEDS_PERMISSION);
    site.does("subadmin", "user grant researcher1,researcher2 project.create");
    site.changes(
        "researcher2",
        "project create own",
        &[
            r#"project.create own: none -> {"creator":"researcher2"*"#,
            "account.assigned-projects researcher2: none -> own",
        ],
    );
    site.changes(
        "researcher2",
        "project add own researcher1",
        &["account.projects researcher1: study -> own study"],
    );
    site.refuses("researcher1", "project create part --parent own", "project.create part", USERS_REACH);
    site.refuses("researcher1", "project delete own", "project.delete own", USERS_REACH);
    site.refuses("subadmin", "project add own subadmin", "account.projects subadmin", SUB_ADMINS_REACH);
}

#[test]
fn a_member_who_is_not_active_is_not_listed_as_qualified() {
    let site = Site::of(trial!());
    site.enrol(&["ada"]);
    site.does("admin", "project add study ada; project certify study privacy-training ada --until 30d");
    site.does("admin", "user deactivate researcher1 --reason away");
    let members =
        |filter| site.column("subadmin", &format!("project members study --where {filter}"), "name");
    assert_eq!(members("qualified=yes"), ["subadmin"]);
    assert_eq!(members("until!="), ["subadmin"]);
    assert_eq!(members("active=no"), ["ada", "researcher1"]);
    site.does("admin", "user activate researcher1");
    assert_eq!(members("qualified=yes"), ["researcher1", "subadmin"]);
}
