//! Keeps `docs/administrators/permissions.md` the same as the catalogue.

use strongroom_policy::Permission;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/administrators/permissions.md");
const INTRODUCTION: &str = "# Permissions

<!-- Generated from core/policy/src/permission.rs: STRONGROOM_REGENERATE=1 make test -->

A permission says which actions an account may take, and its [role](rules.md) says how far they reach. The third column
is the object that `strongroom-admin why USER PERMISSION` takes. The last is the lowest role whose default profile has
the permission, until a super-admin redefines that profile.

| Permission | Allows | Object | By default from |
|---|---|---|---|
";

#[test]
fn the_reference_page_is_the_catalogue() {
    let row = |one: &Permission| {
        format!("| `{one}` | {} | {} | {} |\n", one.guards(), one.object(), one.default_from())
    };
    let page = INTRODUCTION.to_owned() + &Permission::ALL.iter().map(row).collect::<String>();
    if std::env::var_os("STRONGROOM_REGENERATE").is_some() {
        std::fs::write(PAGE, &page).unwrap();
    }
    assert_eq!(std::fs::read_to_string(PAGE).unwrap(), page, "set STRONGROOM_REGENERATE=1 to write it anew");
}
