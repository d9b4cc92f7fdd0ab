//! Every permission of the catalogue guards something real.

use strongroom_system_tests::trial;

use super::{NEEDS_PERMISSION, Site};

/// Each permission, the object of its action, and a command that takes that action after [`set_stage`].
/// `OWN` stands for a name that only this account uses.
pub(crate) const ACTIONS: [(&str, &str, &str); 25] = [
    ("vault.read", "home", "strongroom vault check home"),
    ("vault.write", "home", "strongroom snapshot create home OWN"),
    ("vault.create", "", "strongroom vault create OWN"),
    ("group.create", "", "strongroom group create crew-OWN"),
    ("vault.share", "home", "strongroom group add crew-OWN bob"),
    ("vault.tag", "study", "strongroom vault tag home study"),
    ("account.view", "bob", "user show bob"),
    ("account.deactivate", "bob", "user deactivate bob --reason away"),
    ("account.activate", "bob", "user activate bob"),
    ("account.role", "bob", "user role bob user"),
    ("account.permissions", "bob", "user revoke bob vault.create"),
    ("account.flag", "bob", "user flag bob --reason odd"),
    ("account.totp", "bob", "user reset-totp bob"),
    ("team.create", "", "team create OWN"),
    ("team.members", "lab", "team add lab bob"),
    ("team.quota", "lab", "team share lab 1GiB bob"),
    ("team.assign", "lab", "team assign lab subadmin"),
    ("project.create", "study", "project create OWN --parent study"),
    ("project.members", "study", "project add study bob"),
    ("project.certify", "study", "project certify study privacy-training researcher1 --until 30d"),
    ("project.assign", "study", "project assign study subadmin"),
    ("project.declassify", "researcher1/data", "vault untag researcher1/data --reason published"),
    ("level.define", "", "requirement define OWN"),
    ("announcement.send", "lab", "announcement send seminar --team lab"),
    ("settings.change", "", "settings default-quota 1GiB"),
];

/// Makes what [`ACTIONS`] act on.
pub(crate) fn set_stage(site: &Site) {
    site.hire("bob", "user", "lab");
    site.does("researcher1", "strongroom vault create data --project study");
}

#[test]
fn each_permission_alone_stands_between_an_admin_and_its_action() {
    let site = Site::of(trial!());
    let mut tried = ACTIONS.map(|(permission, ..)| permission);
    tried.sort_unstable();
    assert_eq!(site.column("admin", "permission list --sort name", "name"), tried);

    set_stage(&site);
    site.does("admin", "project assign study admin; project add study admin");
    site.does("admin", "project certify study privacy-training admin --until 30d");
    for (permission, _, line) in ACTIONS {
        let line = line.replace("OWN", "fresh");
        site.does("superadmin", &format!("user revoke admin {permission}"));
        site.refuses("admin", &line, "", &format!("{NEEDS_PERMISSION} (admin lacks {permission})"));
        site.does("superadmin", &format!("user grant admin {permission}"));
        site.does("admin", &line);
    }
}
