//! Which way the crates, and each service's modules, may depend on each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use strongroom_system_tests::{Run, cargo, checkout};

/// An app is built on these as much as a command line is.
const LIBRARIES: [&str; 9] = [
    "ceremony/library",
    "core/admin",
    "core/client",
    "core/token",
    "vaultfs/access",
    "vaultfs/channel",
    "vaultfs/mount",
    "vaultfs/researcher",
    "vaultfs/viewer",
];

/// Each Rust file in or under `path`, with its text.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|found| found == "rs") => {
            vec![(path.to_owned(), fs::read_to_string(path).unwrap())]
        }
        Err(_) => Vec::new(),
    }
}

#[test]
fn of_the_core_crates_only_the_main_service_depends_on_another_part() {
    let metadata = cargo().args(["metadata", "--frozen", "--no-deps", "--format-version", "1"]).outcome();
    let metadata: Value = serde_json::from_str(&metadata.succeeds()).unwrap();
    let is_core = |path: &Value| Path::new(path.as_str().unwrap()).starts_with(checkout().join("core"));
    let reaches_out = |package: &&Value| {
        let mut linked = package["dependencies"].as_array().unwrap().iter().filter(|on| on["kind"].is_null());
        is_core(&package["manifest_path"]) && linked.any(|on| on["path"].is_string() && !is_core(&on["path"]))
    };
    let found = metadata["packages"].as_array().unwrap().iter().filter(reaches_out);
    assert_eq!(Vec::from_iter(found.map(|package| &package["name"])), ["strongroomd"]);
}

#[test]
fn no_library_prints_exits_or_reads_the_environment() {
    for library in LIBRARIES {
        let files = sources(&checkout().join(library).join("src"));
        assert!(!files.is_empty(), "there is no {library}");
        for (path, text) in files {
            for call in [
                "println!",
                "stdin()",
                "stdout()",
                "stderr()",
                "process::exit",
                "env::",
                "strongroom_terminal",
            ] {
                assert!(!text.contains(call), "{} has {call}", path.display());
            }
        }
    }
}

/// The first name of each path that follows `crate::`, in a list or alone.
fn modules_named_in(text: &str) -> BTreeSet<&str> {
    let mut starts = Vec::new();
    for rest in text.split("crate::").skip(1) {
        starts.push(rest);
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth == 0 {
                break;
            }
            starts.extend((depth == 1 && matches!(c, '{' | ',')).then(|| rest[at + 1..].trim_start()));
        }
    }
    starts
        .into_iter()
        .filter_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next())
        .collect()
}

/// The modules that are in a cycle, or use one that is.
fn entangled(mut uses: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    loop {
        let left: BTreeSet<_> = uses.keys().cloned().collect();
        uses.retain(|module, used| used.iter().any(|other| other != module && left.contains(other)));
        if uses.len() == left.len() {
            return Vec::from_iter(left);
        }
    }
}

#[test]
fn the_modules_of_neither_service_form_a_cycle() {
    assert_eq!(
        modules_named_in("use crate::{a::{x, y}, b};\ncrate::c::d(e, f)"),
        BTreeSet::from(["", "a", "b", "c"])
    );
    let pair = [("a", "b"), ("b", "a")].map(|(one, other)| (one.to_owned(), [other.to_owned()].into()));
    assert_eq!(entangled(pair.into()), ["a", "b"]);

    for service in ["core/server/src", "auditd/service/src"].map(|folder| checkout().join(folder)) {
        let mut uses = BTreeMap::<_, BTreeSet<_>>::new();
        for (path, text) in sources(&service) {
            let top =
                Path::new(path.strip_prefix(&service).unwrap().iter().next().unwrap()).with_extension("");
            let named = modules_named_in(&text).into_iter().map(str::to_owned);
            uses.entry(top.display().to_string()).or_default().extend(named);
        }
        assert!(uses.values().any(|used| !used.is_empty()));
        assert_eq!(entangled(uses), [""; 0], "in {}", service.display());
    }
}
