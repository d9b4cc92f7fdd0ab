//! A vault's rarer jobs, in the researchers' app.

use strongroom_system_tests::{Browser, INTEGRITY, SERVER, Signal, assert_holds, flip_byte, save, trial};

use crate::damage::save_in_separate_packs;

#[test]
fn damage_is_given_up_only_when_asked_and_a_manager_copies_a_file_out_on_the_record() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    flip_byte(&save_in_separate_packs(&trial)[1]);
    trial.up();
    trial.open_app("researcher1", &browser);
    let as_far_as_the_losses = || {
        browser.go("Check the vault", "The vault is damaged");
        browser.go("No backup has them", "/b: a file");
    };
    browser.click("Settings");
    as_far_as_the_losses();
    browser.inspect("losses");
    browser.go("Cancel", "Upkeep");
    trial.check_vault().fails(INTEGRITY, "damaged paths: 1");
    as_far_as_the_losses();
    browser.go("Give them up", "The vault is sound again");
    trial.await_record("--actor researcher1 --action file.discard --path /b");

    let (folder, copy) = (trial.scratch("data"), trial.scratch("desk").join("table.csv"));
    trial.run("subadmin", "strongroom vault create data --project study").succeeds();
    trial.mount("subadmin", "data", &folder).succeeds();
    save(&folder.join("table.csv"), b"mean,42").unwrap();
    let app = trial.open_researchers_app("subadmin", &browser);
    browser.click_beside("Settings", "study");
    browser.click("Copy files out of the project");
    browser.fill("The file or folder in the vault", "tabel.csv");
    browser.fill("The name of the copy", copy.to_str().unwrap());
    browser.fill("Why it may leave", "published");
    browser.go("Continue", "annot find tabel.csv");
    browser.inspect("declassify");
    browser.fill("The file or folder in the vault", "/table.csv");
    browser.go("Continue", "Let 1 file leave the project?");
    assert!(!copy.exists());
    browser.go("Sign and copy", "1 file copied to");
    assert_holds(&copy, b"mean,42");
    trial.await_record("--actor subadmin --action file.declassify --path /table.csv");

    trial.process(SERVER).end_with(Signal::KILL);
    browser.go("Home", "The main service does not answer. Check");
    browser.await_text("Open as /");
    browser.inspect("home-outage");
    trial.start_daemon(SERVER);
    app.process.end_with(Signal::TERM);
}
