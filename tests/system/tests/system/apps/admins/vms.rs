//! Setting a site up for VMs, from the site key's signatures on, and looking after them.

use std::fs;
use std::path::PathBuf;

use strongroom_common::Hash;
use strongroom_keys::Identity;
use strongroom_local::versioned::Format;
use strongroom_system_tests::{Browser, Trial, trial};

use super::{agree, apply, assert_no_errors, listed};

const IMAGE: &[u8] = b"stands for an image";

#[test]
fn a_site_is_set_up_for_vms_by_clicks_alone() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    let keys = Identity::generate().public();
    keys.create(&trial.path("host.json")).unwrap();
    fs::write(trial.path("base.image"), IMAGE).unwrap();
    let (host, image) = the_site_key_signs(&trial, &browser, &keys.fingerprint());

    trial.open_app("admin", &browser);
    browser.go("VMs", "There are none within your reach.");
    browser.click("Hosts");
    browser.click("Add a host");
    browser.attach("Its certificate", &image);
    browser.go("Preview", "host-certificate");
    browser.attach("Its certificate", &host);
    browser.go("Preview", "The host vm1 is made.");
    browser.inspect("admin-host-preview");
    agree(&browser, &format!("Certificate: fingerprint {}", keys.fingerprint()));
    browser.click("Choose vm1");
    browser.click("Drain");
    agree(&browser, "Host vm1, state: active → draining.");
    browser.inspect("admin-hosts");
    browser.go("To do", "VM hosts that do not answer");
    browser.inspect("admin-silent-host");
    browser.click("Go to the hosts");
    browser.click("Images");
    browser.click("Publish an image");
    browser.attach("Its certificate", &image);
    apply(&browser, &format!("The image base is made. Certificate: hash {}", Hash::of(IMAGE)));
    browser.inspect("admin-images");

    defines_sizes_and_quotas(&trial, &browser);
    trial.run("researcher1", "strongroom vm create work").succeeds();
    a_sub_admin_looks_after_the_team(&trial, &browser);
    assert_no_errors(&browser);
}

fn the_site_key_signs(trial: &Trial, browser: &Browser, fingerprint: &str) -> (PathBuf, PathBuf) {
    let sign = |title| {
        browser.click("They have read me");
        browser.go("Sign", title);
        let file = browser.download("Save the file", "");
        browser.click("Back");
        file
    };
    trial.open_app("sitekey", browser);
    browser.await_text("Virtual machines");
    browser.inspect("ceremony-site-key-vms");
    browser.click("Certify a VM host");
    browser.fill("The host's name", "vm1");
    browser.attach("Its public.json", &trial.path("host.json"));
    browser.go("Continue", "is given the keys of the vaults");
    assert_eq!(browser.text("code"), fingerprint);
    browser.inspect("ceremony-certify-host");
    let host = sign("The host is certified");

    browser.click("Sign an image");
    browser.fill("The image's name", "base");
    browser.go("Continue", "either the hash or the file");
    browser.fill("Or its file", trial.path("base.image").to_str().unwrap());
    browser.go("Continue", &Hash::of(IMAGE).to_string());
    browser.inspect("ceremony-sign-image");
    (host, sign("The image is signed"))
}

fn defines_sizes_and_quotas(trial: &Trial, browser: &Browser) {
    browser.click("Sizes");
    for (name, memory) in [("small", "1 GiB"), ("large", "5 GB")] {
        browser.click("New size");
        browser.fill("Name", name);
        browser.fill("CPUs", "1");
        browser.fill("Memory", memory);
        apply(browser, &format!("The size {name} is made. CPUs: 1. Memory: "));
    }
    browser.click("Choose large");
    browser.click("Change");
    browser.fill("CPUs", "4");
    apply(browser, "Size large, CPUs: 1 → 4.");
    browser.inspect("admin-sizes");
    assert_eq!(listed(trial, "size list", "name,cpus,memory"), ["large,4,5000000000", "small,1,1073741824"]);

    browser.click("Quotas");
    browser.click("Choose lab");
    browser.click("Change");
    fill_amount(browser, ["8", "16 GiB", "4"]);
    apply(browser, "Team lab, quota for VMs (memory): none → 16.0 GiB.");
}

fn fill_amount(browser: &Browser, amount: [&str; 3]) {
    ["CPUs", "Memory", "Running VMs"]
        .into_iter()
        .zip(amount)
        .for_each(|(label, typed)| browser.fill(label, typed));
}

fn a_sub_admin_looks_after_the_team(trial: &Trial, browser: &Browser) {
    let quotas = || listed(trial, "vm quotas --where team=lab", "member,cpus,vms");
    trial.open_app("subadmin", browser);
    browser.go("VMs", "researcher1/work");
    assert!(!browser.text("nav.tabs").contains("Hosts"));
    browser.inspect("admin-vms");
    browser.click("Choose researcher1/work");
    browser.click("Resize");
    browser.select("The size", "large");
    apply(browser, "VM researcher1/work, size: small → large.");
    browser.click("Choose researcher1/work");
    browser.go("Stop", "Nothing needs to change.");
    browser.click("Back");
    browser.click("Choose researcher1/work");
    browser.click("Delete");
    agree(browser, "The VM researcher1/work is deleted.");
    assert_eq!(listed(trial, "vm list", "name"), [""; 0]);

    browser.click("Quotas");
    browser.click("Choose lab");
    browser.click("Give members a part");
    browser.fill("Their account names", "researcher1");
    fill_amount(browser, ["9", "4 GiB", "1"]);
    browser.go("Preview", "would add up to 9 CPUs");
    browser.fill("CPUs", "2");
    apply(browser, "researcher1, part of the quota for VMs (lab, memory): none → 4.0 GiB.");
    browser.inspect("admin-vm-quotas");
    assert_eq!(quotas(), [",8,4", "researcher1,2,1"]);
    browser.click("Choose lab researcher1");
    browser.click("Remove their part");
    agree(browser, "(lab, CPUs): 2 → none.");
    assert_eq!(quotas(), [",8,4"]);
}
