//! The site key's and the admins' commands for VMs, with no host running.

use std::fs;

use strongroom_common::Hash;
use strongroom_keys::Identity;
use strongroom_local::versioned::Format;
use strongroom_system_tests::{DENIED, Outcome, Trial, USAGE, trial};

fn site_key(trial: &Trial, line: &str) -> Outcome {
    let signer = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
    trial.run("sitekey", &format!("strongroom-ceremony site {line} {signer}"))
}

#[track_caller]
fn assert_says(outcome: Outcome, words: &[&str]) {
    let said = outcome.succeeds();
    assert!(words.iter().all(|words| said.contains(words)), "{words:?} are not all in: {said}");
}

#[test]
fn an_admin_adds_the_hosts_and_images_that_the_site_key_has_signed() {
    let (trial, keys) = (trial!(), Identity::generate().public());
    let admin = |line: &str| trial.run("admin", &format!("strongroom-admin {line}"));
    keys.create(&trial.path("host.json")).unwrap();
    let certified = site_key(&trial, "certify-host vm1 host.json --out vm1.cert");
    assert_says(certified, &["is given the keys of the vaults", &keys.fingerprint()]);
    trial
        .run("subadmin", "strongroom-admin host add vm1.cert")
        .fails(DENIED, "for admins and super-admins only");
    assert_says(
        admin("host add vm1.cert"),
        &[&format!("host vm1: created, with fingerprint {}", keys.fingerprint())],
    );
    for (verb, effect) in
        [("drain", "active -> draining"), ("refuse", "draining -> refused"), ("resume", "refused -> active")]
    {
        assert_says(admin(&format!("host {verb} vm1")), &[effect]);
    }
    assert_says(admin("host list --csv --columns name,state,answers,certified"), &["vm1,active,no,yes"]);
    assert_says(admin("host delete vm1"), &["host vm1: deleted"]);

    let (first, second) = (Hash::of(b"first"), Hash::of(b"second"));
    fs::write(trial.path("base.image"), "first").unwrap();
    assert_says(site_key(&trial, "sign-image base base.image --out first.cert"), &[&first.to_string()]);
    site_key(&trial, &format!("sign-image base --hash {second} --out second.cert")).succeeds();
    site_key(&trial, &format!("sign-image base base.image --hash {second} --out both.cert"))
        .fails(USAGE, "cannot be used with");
    assert_says(admin("image publish first.cert"), &[&format!("image base: created, with hash {first}")]);
    assert_says(admin("image retire base"), &["retired false -> true"]);
    let effects =
        [&format!("certificate hash {first}"), &format!("-> hash {second}"), "retired true -> false"];
    assert_says(admin("image publish second.cert"), &effects);
    assert_says(admin("image list --csv --columns state,hash"), &[&format!("published,{second}")]);
    trial.await_record("--actor admin --action image.retired");
}

#[test]
fn sizes_and_quotas_are_set_and_shown_in_gib() {
    let trial = trial!();
    let run = |who: &str, line: &str| trial.run(who, &format!("strongroom-admin {line}"));
    run("admin", "size define small --cpus 1 --memory 1GiB").succeeds();
    assert_says(
        run("admin", "size define small --cpus 1 --memory 2GiB"),
        &["size small: memory 1.0 GiB -> 2.0 GiB"],
    );
    assert_says(run("subadmin", "size list"), &["2.0 GiB"]);
    assert_says(run("admin", "size delete small"), &["size small: deleted"]);

    let quota = "team compute lab --cpus 8 --memory 16GiB --vms 4";
    run("subadmin", quota).fails(DENIED, "only an admin raises a team's quota");
    assert_says(run("admin", quota), &["compute cpus none -> 8", "compute memory none -> 16.0 GiB"]);
    let shares =
        run("subadmin", "team compute lab --member researcher1,researcher2 --cpus 2 --memory 4GiB --vms 1");
    assert_says(shares, &["researcher2: compute-shares lab/memory none -> 4.0 GiB"]);
    run("subadmin", "team compute lab --member researcher2 --no-share").succeeds();
    let listed = run("subadmin", "vm quotas --where team=lab --csv --columns member,cpus,vms").succeeds();
    assert_eq!(Vec::from_iter(listed.lines().skip(1)), [",8,4", "researcher1,2,1"]);

    for incomplete in ["", "--cpus 1", "--no-share", "--member researcher1"] {
        run("admin", &format!("team compute lab {incomplete}")).fails(USAGE, "required");
    }
    run("admin", &format!("{quota} --member researcher1 --no-share")).fails(USAGE, "cannot be used with");
}
