//! A vault's files and earlier versions, in the researchers' app.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use strongroom_system_tests::{
    Browser, Run, Seeded, Trial, assert_holds, assert_same_tree, files_holding, is_mounted, names_in, save,
    trial, wait_until,
};

const MARKUP: &str = "<img src=x onerror=alert(1)>\"&'.html";
const PAGE: &[u8] = b"<script>document.title = 'it ran'</script> patient 4711";

/// Drops `path` on the page, as from a file manager.
fn drop_on_page(browser: &Browser, path: &Path) {
    for kind in ["dragEnter", "dragOver", "drop"] {
        let data = json!({ "items": [], "files": [path], "dragOperationsMask": 1 });
        browser
            .devtools("Input.dispatchDragEvent", &json!({ "type": kind, "x": 300, "y": 300, "data": data }));
    }
}

#[test]
fn files_are_uploaded_changed_and_brought_back_with_no_mount() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.unmount("").succeeds();
    let study = trial.scratch("desk").join("study");
    ["visits", "empty"].iter().for_each(|folder| fs::create_dir_all(study.join(folder)).unwrap());
    // It takes three requests.
    let scan = Seeded::new("scan").bytes(17 << 20);
    for (name, bytes) in
        [("scan.bin", &scan[..]), ("visits/Zoë 1.csv", b"id,age\n1,40\n"), ("nothing", b""), (MARKUP, PAGE)]
    {
        save(&study.join(name), bytes).unwrap();
    }

    trial.open_app("researcher1", &browser);
    browser.go("Files", "Drop files or folders");
    drop_on_page(&browser, &study);
    browser.await_text("4 files are uploaded and saved");
    browser.go("study/", "scan.bin");
    browser.inspect("files");
    let (archive, unpacked) = (browser.download("Download this folder", ""), trial.scratch("unpacked"));
    Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(&unpacked).outcome().succeeds();
    Command::new("diff").arg("-r").arg(&study).arg(unpacked.join("study")).outcome().succeeds();
    trial.await_record("--actor researcher1 --action file.create --named /study/scan.bin");
    trial.await_record("--actor researcher1 --action file.open --named /study/scan.bin");

    browser.click(MARKUP);
    browser.go("Show as text", "<script>document.title");
    browser.inspect("file");
    assert_holds(&browser.download("Download", ""), PAGE);
    assert_eq!(
        browser.evaluate("[document.title.includes('it ran'), document.querySelectorAll('main img').length]"),
        json!([false, 0])
    );
    assert_eq!(files_holding("patient 4711", trial.root(), &[]), Vec::<std::path::PathBuf>::new());

    changes_and_restores(&trial, &browser, &scan);
    copes_with_uploads_that_fail(&trial, &browser);
    opens_as_a_folder(&trial, &browser);
    assert_eq!(browser.script_errors(), [""; 0]);
}

fn changes_and_restores(trial: &Trial, browser: &Browser, scan: &[u8]) {
    browser.go("Earlier versions", "a version is kept every 6 hours");
    browser.click("Keep a version now");
    browser.fill("A name for it", "before");
    browser.go("Keep it", "The whole vault is kept");
    browser.click("Files");
    browser.fill("Search by name", "ZOË");
    browser.go("Search", "1 name found");
    browser.click("Choose study/visits/Zoë 1.csv");
    browser.click("Rename");
    browser.fill("New name", "a/b");
    browser.go("Rename", "slash");
    assert_eq!(browser.typed("name"), "a/b");
    browser.fill("New name", "v1.csv");
    browser.go("Rename", "It is now called v1.csv");
    trial.await_record("--actor researcher1 --action file.rename");

    browser.click("Files");
    browser.click("study/");
    browser.click("Choose nothing");
    browser.click("Move");
    browser.go("visits/", "/study/visits");
    browser.inspect("move");
    browser.go("Move here", "1 item moved here");
    browser.go("study", "scan.bin");
    browser.click("Choose scan.bin");
    browser.go("Delete", "Delete 1 item?");
    browser.go("Delete", "1 item deleted");

    let other = trial.scratch("desk").join("v1.csv");
    save(&other, b"other figures").unwrap();
    browser.go("visits/", "v1.csv");
    browser.attach("Files to upload", &other);
    browser.await_text("1 got a number, since the name was taken");

    browser.go("study", "empty/");
    browser.go("Earlier versions of this folder", "What it has");
    browser.inspect("versions");
    browser.click_beside("Browse the folder as it was", "before");
    browser.click("Choose scan.bin");
    browser.inspect("snapshot");
    browser.go("Restore", "Restore an earlier version");
    browser.go("Restore", "Restored as /study/scan.bin");

    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    let study = trial.vault().join("study");
    assert_holds(&study.join("scan.bin"), scan);
    assert_eq!(names_in(&study.join("visits")), ["nothing", "v1 (2).csv", "v1.csv"]);
    assert_holds(&study.join("visits/v1.csv"), b"id,age\n1,40\n");

    // A mount and the app write to one vault at once, and the list follows by itself.
    browser.click("Choose scan.bin");
    fs::create_dir(study.join("many")).unwrap();
    (0..250).for_each(|number| drop(File::create(study.join(format!("many/{number:03}"))).unwrap()));
    File::open(&study).unwrap().sync_all().unwrap();
    browser.await_text("many/");
    assert_eq!(browser.evaluate("document.querySelector('input:checked').value"), "/study/scan.bin");
    browser.go("many/", "1 to 200 of 250");
    browser.go("Next", "201 to 250 of 250");
    browser.go("Home", "Open as /");
    browser.inspect("home");
    browser.go("Lock", "home is saved and locked");
    assert!(!is_mounted(&trial.vault()));
}

fn copes_with_uploads_that_fail(trial: &Trial, browser: &Browser) {
    browser.go("Files", "study/");
    // The browser is given both files, and one has gone before they are sent.
    browser.evaluate("document.addEventListener('change', event => event.stopPropagation(), { capture: true, once: true })");
    let [kept, gone] = ["kept.txt", "gone.txt"].map(|name| trial.scratch("desk").join(name));
    [&kept, &gone].iter().for_each(|file| save(file, b"figures").unwrap());
    browser.attach("Files to upload", Path::new(&format!("{}\n{}", kept.display(), gone.display())));
    browser.evaluate("[...document.getElementById('files').files].map(file => file.size)");
    fs::remove_file(gone).unwrap();
    browser.evaluate("document.getElementById('files').dispatchEvent(new Event('change'))");
    browser.await_text("1 file is uploaded and saved. Not uploaded, so keep the originals: gone.txt.");

    let piece = json!([{ "kind": "file", "id": "7", "path": "once", "size": 1, "modified": 0, "offset": 0, "length": 1 }]);
    let request = json!({ "method": "POST", "body": format!("{piece}\nx"), "headers": { "content-type": "application/octet-stream" } });
    for _ in 0..2 {
        let answer =
            browser.evaluate(&format!("fetch('upload?vault=home', {request}).then(answer => answer.json())"));
        assert_eq!(answer["outcomes"], json!(["done"]));
    }

    trial.run("researcher1", "strongroom snapshot schedule home --every 2d --keep 5").succeeds();
    let schedule = || {
        browser.go("Earlier versions", "Keep a version now");
        browser.text("main").contains("every 48 hours")
    };
    wait_until("the app to see the schedule", schedule);
    browser.click("Choose how often");
    browser.go("Save", "The schedule is saved");
    assert!(schedule());
    browser.click("Home");
}

fn opens_as_a_folder(trial: &Trial, browser: &Browser) {
    trial.mount("researcher1", "home --snapshot before", &trial.scratch("past")).succeeds();
    let (tools, asked) = (trial.scratch("tools"), trial.scratch("tools").join("asked"));
    save(&tools.join("xdg-open"), format!("#!/bin/sh\nprintf %s \"$1\" >'{}'\n", asked.display()).as_bytes())
        .unwrap();
    fs::set_permissions(tools.join("xdg-open"), fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", tools.display(), std::env::var("PATH").unwrap());
    browser.open(trial.control("app").arg("researcher1").env("PATH", path).outcome().succeeds().trim());
    browser.await_text("A fixed state is open as");
    browser.go("Open as a folder", "It stays open until you lock it");
    let folder = trial.path("desktop/researcher1/Vaults/home");
    wait_until("the file manager", || {
        fs::read_to_string(&asked).is_ok_and(|shown| Path::new(&shown) == folder)
    });

    let app = trial.process("app-researcher1");
    browser.go("Quit", "The app has closed");
    wait_until("the app to end", || !app.is_alive());
    let copy = trial.scratch("copy").join("study");
    Command::new("cp").arg("-a").arg(folder.join("study")).arg(&copy).outcome().succeeds();
    save(&folder.join("after"), b"the mount outlives the app").unwrap();
    trial.restart();
    assert_holds(&trial.vault().join("after"), b"the mount outlives the app");
    assert_same_tree(&copy, &trial.vault().join("study"));
}
