//! What a researcher does, through `strongroom-researcher` and `strongroom-mount` alone.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use secrecy::SecretString;
use strongroom_access::{Caller, Error, OpenMode, WriteOptions};
use strongroom_api::{Listed, ListingQuery};
use strongroom_client::{Home, Invited};
use strongroom_common::dialogue::{Progress, Secret};
use strongroom_common::{Dialogue, FailureKind, RandomId, Reason, Result, Token};
use strongroom_engine::{Ino, Kind, NewNode};
use strongroom_keys::LockStrength;
use strongroom_mount::{Done, MountLink, MountRequest, Mounts, UnmountOptions};
use strongroom_researcher::{Browser, MemberRequest, Researcher};
use strongroom_system_tests::{Run, Trial, is_mounted, program, save, trial, wait_until};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::Rights;

/// Gives one passphrase, and keeps all that it is asked and told.
#[derive(Default)]
struct Script {
    passphrase: String,
    prompts: Mutex<Vec<String>>,
    notices: Mutex<Vec<String>>,
    /// The task, what was done and the total, when they were last told.
    progress: Mutex<Option<(String, u64, Option<u64>)>>,
    cancels: AtomicBool,
}

impl Dialogue for Script {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        self.prompts.lock().unwrap().push(wanted.prompt());
        Ok(self.passphrase.as_str().into())
    }

    fn notice(&self, line: &dyn Display) {
        self.notices.lock().unwrap().push(line.to_string());
    }

    fn progress(&self, Progress { task, done, total, .. }: Progress<'_>) -> Result<()> {
        *self.progress.lock().unwrap() = Some((task.to_owned(), done, total));
        match self.cancels.load(Ordering::SeqCst) {
            true => Err(FailureKind::Failed.because("cancelled on the page")),
            false => Ok(()),
        }
    }
}

fn person(trial: &Trial, account: &str, passphrase: String) -> (Researcher, Arc<Script>) {
    let script = Arc::new(Script { passphrase, ..Script::default() });
    let home = Home::at(trial.path("home").join(account)).unwrap();
    (Researcher::new(home, script.clone(), Arc::new(MountLink::new(|_| ()))), script)
}

/// One of the accounts that the trial has made.
fn existing(trial: &Trial, account: &str) -> (Researcher, Arc<Script>) {
    person(trial, account, trial.read(&format!("home/{account}/passphrase")))
}

fn named<T: std::str::FromStr<Err: std::fmt::Debug>>(name: &str) -> T {
    name.parse().unwrap()
}

fn launch(researcher: &Researcher, vault: &str, folder: &Path) -> Result<PathBuf> {
    Mounts::of(researcher).launch(MountRequest::new(named(vault), folder), program("strongroom"))
}

fn admit(account: &str, write: bool) -> MemberRequest {
    MemberRequest::Admit { account: named(account), rights: Rights { write, until: None }, words: None }
}

fn upload(browser: &Browser, name: &str, data: &[u8]) -> Result<(), Error> {
    let (files, node) = (browser.files(), NewNode::new(Kind::File, 0o600));
    let (made, file) = files.create_and_open(Caller::default(), Ino::ROOT, name.as_bytes(), &node)?;
    files.write(Caller::default(), file, 0, data, WriteOptions::default())?;
    files.close(file);
    files.release(made.ino, 1);
    files.sync(Ino::ROOT)
}

fn download(browser: &Browser, path: &str) -> Result<Vec<u8>, Error> {
    let files = browser.files();
    let ino =
        path.split('/').try_fold(Ino::ROOT, |parent, name| Ok(files.lookup(parent, name.as_bytes())?.ino))?;
    let file = files.open(Caller::default(), ino, OpenMode::Read)?;
    files.read(file, 0, 1000).inspect(|_| files.close(file))
}

#[test]
fn a_newcomer_registers_mounts_writes_and_unmounts() {
    let trial = trial!();
    let ((ada, script), folder) =
        (person(&trial, "ada", Token::generate().expose().to_owned()), trial.scratch("ada"));
    let invited = Invited::by(&trial.path("invitation.json"), None).unwrap();
    let registration = ada.prepare_registration(named("ada"), invited).unwrap();
    assert_eq!(registration.profile().site.issuer().to_string(), trial.issuer());
    assert!(!ada.home().path().exists() && script.prompts.lock().unwrap().is_empty());
    let registered = registration.approve(LockStrength::FOR_RANDOM_KEY).unwrap();
    assert_eq!(ada.status().unwrap().identity, Some(registered.identity));
    assert_eq!(*script.prompts.lock().unwrap(), ["New passphrase for ada"]);

    assert_refused(launch(&ada, "home", &folder), FailureKind::Denied, "activated");
    assert!(script.notices.lock().unwrap().iter().any(|line| line.contains("is left read-only")));
    trial.run("superadmin", "strongroom-admin user activate ada --team lab").succeeds();
    assert_eq!(launch(&ada, "home", &folder), Ok(folder.clone()));
    let (mounts, asked) = (Mounts::of(&ada), script.prompts.lock().unwrap().len());
    assert!(matches!(&mounts.list().unwrap()[..], [only] if only.folder == folder && only.condition.is_ok()));
    save(&folder.join("notes"), b"first result").unwrap();
    let snapshot = ada.take_snapshot(&named("home"), None).unwrap();
    fs::remove_file(folder.join("notes")).unwrap();
    let (path, to) = (Path::new("notes"), folder.join("kept"));
    assert_eq!(ada.restore_from_snapshot(&named("home"), &snapshot, path, &to, false).unwrap(), "kept");
    assert_eq!(fs::read(to).unwrap(), b"first result");

    let report = mounts.unmount(&folder, UnmountOptions::default());
    assert_eq!((report.done, report.outcome), (vec![Done::Unmounted(folder.clone())], Ok(())));
    assert_eq!(ada.check(&named("home")).unwrap().verdict(), Ok(()));
    assert_eq!(script.prompts.lock().unwrap().len(), asked, "the keys were not kept");
    ada.forget_keys();
    assert_eq!(ada.snapshots(&named("home")).unwrap().snapshots[0].name, snapshot);
    assert_eq!(script.prompts.lock().unwrap()[asked..], ["Passphrase for ada"]);
    trial.await_record("--actor ada --action file.create --path /notes");
}

#[test]
fn a_mount_in_the_callers_own_process_is_stopped_and_can_be_made_again() {
    let trial = trial!();
    let ((researcher, _), folder) = (existing(&trial, "researcher2"), trial.scratch("own"));
    for line in ["echo saved > result", "grep -q saved result"] {
        let (send, stoppers) = mpsc::channel();
        let keep = |stopper| send.send(stopper).map_err(|_| FailureKind::Failed.because("nobody waits"));
        let running = Mounts::of(&researcher).start(MountRequest::new(named("home"), &folder), keep).unwrap();
        let serving = std::thread::spawn(|| running.serve());
        // In another process, since one that waits on its own filesystem cannot be killed.
        Command::new("sh").args(["-c", &format!("cd \"$0\" && {line}")]).arg(&folder).outcome().succeeds();
        stoppers.recv().unwrap().stop();
        assert_eq!(serving.join().unwrap(), Ok(()));
        assert!(!is_mounted(&folder));
    }
    trial.await_records(2, "--actor researcher2 --action mount.stop --outcome ok");
}

#[test]
fn a_share_is_shown_before_it_is_given_and_can_be_cancelled_or_withdrawn() {
    let trial = trial!();
    let ((owner, script), (colleague, _)) =
        (existing(&trial, "researcher1"), existing(&trial, "researcher2"));
    let paper = trial.vault().join("paper");
    fs::create_dir(&paper).and_then(|()| fs::write(paper.join("draft"), "a draft")).unwrap();
    let prepare = || owner.prepare_share(&paper, &named("researcher2"), None, None).unwrap();
    let received = || colleague.list(Listed::Shares, &ListingQuery::default()).unwrap().rows.len();

    drop(prepare());
    script.cancels.store(true, Ordering::SeqCst);
    assert_refused(prepare().approve(), FailureKind::Failed, "cancelled on the page");
    script.cancels.store(false, Ordering::SeqCst);
    let share = prepare();
    let proposal = share.proposal().clone();
    assert_eq!((proposal.path.to_str(), proposal.files, proposal.bytes), (Some("/paper"), 1, 7));
    assert_eq!(proposal.identity, trial.identity("researcher2").public());
    assert_eq!(received(), 0);
    share.approve().unwrap();
    assert_eq!(*script.progress.lock().unwrap(), Some(("Copying".to_owned(), 7, Some(7))));
    assert_eq!(received(), 1);

    let copy = colleague.browse(&named(proposal.name.as_str()), false).unwrap();
    assert_eq!(download(&copy, "paper/draft").unwrap(), b"a draft");
    assert_eq!(upload(&copy, "reply", b""), Err(Error::Vault(strongroom_engine::Error::ReadOnly)));
    copy.close().unwrap();
    owner.withdraw_share(&proposal.name).unwrap();
    assert_eq!(received(), 0);
    trial.await_record("--actor researcher1 --action file.share --path /paper/draft");
}

#[test]
fn a_group_changes_only_on_approval_and_a_removal_cuts_a_browser_off() {
    let trial = trial!();
    let ((owner, script), (member, _)) = (existing(&trial, "researcher1"), existing(&trial, "researcher2"));
    let group = named("crew");
    owner.create_group(&named("crew"), None, None).unwrap();
    let change = owner.prepare_member_change(&group, admit("researcher2", true)).unwrap();
    let words = trial.identity("researcher2").public().words();
    assert_eq!(change.proposal().identity.words(), words);
    assert!(script.notices.lock().unwrap().iter().any(|line| line.contains(&words)));
    assert_eq!(owner.member_list(&group).unwrap().members().len(), 1);
    change.approve().unwrap();
    assert_eq!(member.member_list(&group).unwrap().members().len(), 2);
    let by_a_member = member.prepare_member_change(&group, admit("subadmin", false));
    assert_refused(by_a_member, FailureKind::Denied, "only a group's owner");

    let browser = member.browse(&group, false).unwrap();
    upload(&browser, "result", b"joint work").unwrap();
    let ino = browser.files().lookup(Ino::ROOT, b"result").unwrap().ino;
    let file = browser.files().open(Caller::default(), ino, OpenMode::Read).unwrap();
    owner
        .prepare_member_change(&group, MemberRequest::Remove(named("researcher2")))
        .unwrap()
        .approve()
        .unwrap();
    wait_until("the cut-off", || browser.files().read(file, 0, 4) == Err(Error::CutOff));
    assert_eq!(browser.refusal().map(|refusal| refusal.kind()), Some(FailureKind::Denied));
    assert_eq!(download(&browser, "result"), Err(Error::CutOff));
    assert_eq!(upload(&browser, "more", b""), Err(Error::CutOff));
    assert_eq!(download(&owner.browse(&group, true).unwrap(), "result").unwrap(), b"joint work");
}

#[test]
fn browsing_beside_a_mount_leaves_the_same_events_and_a_lock_ends_both() {
    let trial = trial!();
    let (researcher, _) = existing(&trial, "researcher1");
    let browser = researcher.browse(&named("home"), false).unwrap();
    upload(&browser, "browsed", b"from a page").unwrap();
    assert_eq!(download(&browser, "browsed").unwrap(), b"from a page");
    wait_until("the mount to see it", || fs::exists(trial.vault().join("browsed")).unwrap());
    browser.files().unlink(Caller::default(), Ino::ROOT, b"browsed").unwrap();
    let mounted = trial.vault().join("mounted");
    fs::write(&mounted, "from a program").and_then(|()| fs::read(&mounted)).unwrap();
    fs::remove_file(mounted).unwrap();

    let events = |path| {
        let records = trial.await_records(4, &format!("--actor researcher1 --path {path}"));
        Vec::from_iter(records.into_iter().map(|mut record| {
            record.details.remove("uid");
            (record.action, record.outcome, record.object, record.details)
        }))
    };
    let browsed = events("/browsed");
    assert_eq!(
        Vec::from_iter(browsed.iter().map(|event| &event.0)),
        ["file.create", "file.write", "file.open", "file.remove"]
    );
    assert_eq!(browsed, events("/mounted"));

    let report = Mounts::of(&researcher).lock();
    assert_eq!(report.outcome, Ok(()));
    assert_eq!(report.done, [Done::Unmounted(trial.vault()), Done::EndedProcess(std::process::id())]);
    assert_eq!(upload(&browser, "late", b""), Err(Error::CutOff));
    assert_refused(browser.close(), FailureKind::Denied, "`strongroom lock` has ended");
}

#[test]
fn the_passphrase_is_asked_for_once_whether_a_call_or_a_vault_needs_it_first() {
    let trial = trial!();
    let call = |researcher: &Researcher| {
        researcher.create_group(&named(&format!("g{}", RandomId::generate())), None, None).unwrap()
    };
    let open = |researcher: &Researcher| researcher.browse(&named("home"), false).unwrap().close().unwrap();
    for steps in [[&call as &dyn Fn(&Researcher), &open], [&open, &call]] {
        let (researcher, script) = existing(&trial, "researcher2");
        steps.iter().for_each(|step| step(&researcher));
        assert_eq!(*script.prompts.lock().unwrap(), ["Passphrase for researcher2"]);
    }
}

#[test]
fn a_refusal_has_a_reason_whether_the_service_or_the_library_gives_it() {
    let trial = trial!();
    let admin = |line: &str| trial.run("admin", &format!("strongroom-admin {line}")).succeeds();
    let reason = |researcher: &Researcher, vault| {
        researcher.browse(&named(vault), false).err().map(|failure| failure.reason())
    };
    let (researcher, _) = existing(&trial, "researcher2");
    assert_eq!(reason(&person(&trial, "nobody", String::new()).0, "home"), Some(Reason::NotRegistered));
    assert_eq!(
        reason(&person(&trial, "researcher2", "a guess".into()).0, "home"),
        Some(Reason::WrongPassphrase)
    );
    assert_eq!(reason(&researcher, "researcher1/home"), Some(Reason::NotYourVault));
    let mounted = launch(&researcher, "home", &trial.vault());
    assert_eq!(mounted.unwrap_err().reason(), Reason::AlreadyMounted);
    let tagged =
        || researcher.create_group(&named("scans"), Some(named("study")), None).unwrap_err().reason();
    assert_eq!(tagged(), Reason::NotInProject);
    trial.run("subadmin", "strongroom-admin project add study researcher2").succeeds();
    assert_eq!(tagged(), Reason::CertificationMissing);
    admin("user deactivate researcher2 --reason left");
    assert_eq!(reason(&researcher, "home"), Some(Reason::AccountDeactivated));
    trial.down();
    assert_eq!(reason(&researcher, "home"), Some(Reason::ServiceUnreachable));
}

#[test]
fn the_sites_news_is_told_once_however_many_vaults_are_opened() {
    let trial = trial!();
    trial.run("admin", "strongroom-admin announcement send Maintenance --team lab").succeeds();
    let (researcher, script) = existing(&trial, "researcher2");
    (0..2).for_each(|_| researcher.browse(&named("home"), false).unwrap().close().unwrap());
    assert_eq!(script.notices.lock().unwrap().iter().filter(|line| line.contains("Maintenance")).count(), 1);
}
