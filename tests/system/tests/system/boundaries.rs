//! What each part may not link, so that it cannot do what it must not.

use std::collections::BTreeSet;

use strongroom_system_tests::{Run, cargo};

/// The package and everything that is linked into it.
fn linked_by(package: &str) -> BTreeSet<String> {
    let mut tree = cargo();
    tree.args([
        "tree",
        "--frozen",
        "--edges",
        "normal,no-proc-macro",
        "--prefix",
        "none",
        "--package",
        package,
    ]);
    tree.outcome().succeeds().lines().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect()
}

fn assert_links_none(package: &str, forbidden: &[&str]) {
    let (linked, lock_file) = (linked_by(package), include_str!("../../../../Cargo.lock"));
    assert!(linked.contains("strongroom-common"), "{linked:?}");
    for name in forbidden {
        assert!(lock_file.contains(&format!("name = \"{name}\"")), "the workspace no longer has {name}");
        assert!(!linked.contains(*name), "{package} links {name}");
    }
}

#[test]
fn neither_daemon_links_fuse_or_the_code_that_opens_a_vault() {
    for daemon in ["strongroomd", "strongroom-auditd"] {
        assert_links_none(daemon, &["fuser", "strongroom-engine"]);
    }
}

#[test]
fn neither_daemon_links_pcsc() {
    for daemon in ["strongroomd", "strongroom-auditd"] {
        assert_links_none(daemon, &["pcsc-sys", "yubikey", "strongroom-token"]);
    }
}

#[test]
fn the_audit_service_links_nothing_of_the_main_service() {
    assert_links_none("strongroom-auditd", &["strongroom-api", "strongroom-policy", "strongroom-store"]);
}

#[test]
fn the_engine_knows_nothing_of_fuse_or_http() {
    assert_links_none("strongroom-engine", &["fuser", "ureq", "axum", "hyper"]);
}

#[test]
fn the_rules_link_nothing_beyond_the_common_crate() {
    let (rules, common) = (linked_by("strongroom-policy"), linked_by("strongroom-common"));
    assert_eq!(Vec::from_iter(rules.difference(&common)), ["strongroom-policy"]);
    assert_links_none("strongroom-policy", &["rusqlite", "tokio", "ureq"]);
}

#[test]
fn no_library_links_the_terminal_and_the_researchers_needs_no_fuse() {
    for library in ["strongroom-researcher", "strongroom-mount", "strongroom-admin", "strongroom-ceremony"] {
        assert_links_none(library, &["strongroom-terminal", "strongroom-commands", "rpassword"]);
    }
    assert_links_none("strongroom-researcher", &["fuser", "strongroom-fuse"]);
}
