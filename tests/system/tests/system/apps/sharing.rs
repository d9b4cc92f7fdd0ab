//! Groups and shared copies, in the researchers' app.

use strongroom_system_tests::{Browser, DENIED, Trial, assert_holds, save, trial, wait_until};

use crate::delegation::Node;

fn words_of(trial: &Trial, account: &str) -> String {
    trial.identity(account).public().words()
}

#[test]
fn an_owner_makes_a_group_adds_and_removes_a_member_and_shares_a_copy() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    save(&trial.vault().join("table.csv"), b"id\n1\n").unwrap();
    trial
        .run("subadmin", "strongroom-admin project certify study privacy-training researcher1 --until 9d")
        .succeeds();
    trial.run("superadmin", "strongroom-admin announcement send <b>Friday</b>").succeeds();
    trial.open_app("researcher1", &browser);
    for words in [
        "<b>Friday</b>",
        "privacy-training for the project study runs out on",
        "All of team lab",
        "in escrow",
    ] {
        browser.await_text(words);
    }
    browser.inspect("home-notices");
    browser.click("New group");
    browser.fill("Name", "cohort");
    browser.inspect("new-group");
    browser.go("Make the group", "The group cohort is ready");

    browser.click("Add a member");
    browser.fill("Their account name", "nobody");
    browser.go("Continue", "There is no account");
    browser.fill("Their account name", "researcher2");
    browser.inspect("add-member");
    browser.click("Continue");
    browser.fill("The twelve words", &words_of(&trial, "researcher1"));
    browser.go("Go on", "Those are not the words of researcher2's key");
    assert!(!browser.text("body").contains(&words_of(&trial, "researcher2")));
    browser.inspect("wrong-words");
    browser.fill("The twelve words", &words_of(&trial, "researcher2"));
    browser.go("Go on", "researcher2 can read and change everything");
    browser.go("Add researcher2", "researcher2 is now a member");
    browser.inspect("group");
    let folder = trial.scratch("cohort");
    trial.mount("researcher2", "researcher1/cohort", &folder).succeeds();
    save(&folder.join("hers.txt"), b"from a member").unwrap();
    trial.run("researcher2", "strongroom unmount --all").succeeds();
    browser.click("Files");
    browser.click("hers.txt");
    browser.go("Show as text", "from a member");

    browser.click("Members and settings");
    browser.click("Change or remove researcher2");
    browser.click("Can read");
    browser.click("Continue");
    browser.go("Change the rights of researcher2", "rights have changed");
    browser.go("Check the vault", "Nothing is damaged");

    browser.click("Home");
    browser.click_beside("Files", "only you");
    browser.click("Choose table.csv");
    browser.click("Share a copy");
    browser.fill("Their account name", "researcher2");
    browser.go("Continue", "You have met this key before");
    browser.go("Yes, go on", "researcher2 gets 1 file");
    browser.go("Share", "researcher2 can now open");
    browser.inspect("shares");

    trial.open_app("researcher2", &browser);
    browser.click_beside("Files", "researcher1/cohort");
    browser.await_text("hers.txt");
    assert!(!browser.text("main").contains("Drop files"), "a reader is offered no upload");
    browser.go("Shared copies", "Given to you");
    browser.click("share-");
    browser.click("table.csv");
    assert_holds(&browser.download("Download", ""), b"id\n1\n");

    // The app of someone who is removed has the group open.
    browser.click("Home");
    browser.click_beside("Files", "researcher1/cohort");
    browser.await_text("hers.txt");
    let members_page = browser.evaluate("location.href");
    trial.open_app("researcher1", &browser);
    browser.click("Members");
    browser.click("Change or remove researcher2");
    browser.click("Is removed");
    browser.go("Continue", "They lose access");
    browser.go("Remove researcher2", "researcher2 has been removed");
    browser.click("Shared copies");
    browser.go("Withdraw", "It closes for its reader");
    browser.go("Withdraw", "is gone");
    trial.mount("researcher2", "researcher1/cohort", &folder).fails(DENIED, "cohort");
    wait_until("the app to lose the group", || {
        browser.open(members_page.as_str().unwrap());
        browser.text("main").contains("You cannot open that vault")
    });
    browser.inspect("removed");

    trial.run("researcher1", "strongroom group add cohort researcher2").succeeds();
    browser.click("Home");
    browser.click("Members");
    browser.go("Leave the group", "Only its owner can add you again");
    browser.go("Leave", "You have left cohort");
    trial.mount("researcher2", "researcher1/cohort", &folder).fails(DENIED, "cohort");
    assert_eq!(browser.script_errors(), [""; 0]);
}

#[test]
fn a_researcher_lets_a_cluster_in_and_revokes_that() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    let node = Node::new(&trial, "node");
    trial.open_app("researcher1", &browser);
    browser.click_beside("Files", "only you");
    browser.click("Members and settings");
    browser.await_text("You have given no delegation");
    browser.click("Let another machine in");
    browser.fill("Its public key", "ssh-ed25519 AAAA");
    browser.go("Continue", "one starts with age1");
    browser.fill("Its public key", &format!(" {} ", node.key));
    browser.fill("A name for it", "cluster");
    browser.click("Read and change");
    browser.inspect("delegate");
    browser.go("Continue", "read, change and delete everything");
    browser.inspect("delegate-confirm");
    browser.go("Delegate", "Save the file now");
    browser.inspect("delegated");
    std::fs::copy(browser.download("Save the delegation", ""), node.path("pass")).unwrap();
    node.job("home", "printf done >vault/result").succeeds();
    assert_holds(&trial.vault().join("result"), b"done");

    browser.click("Home");
    browser.click_beside("Files", "only you");
    browser.click("Members and settings");
    browser.inspect("delegations");
    browser.click("Revoke cluster");
    browser.go("Revoke", "the vault has a new key");
    node.job("home", "true").fails(DENIED, "the delegation was revoked");
}
