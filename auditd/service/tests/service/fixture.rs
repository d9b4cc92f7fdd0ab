//! A site with an audit service, its senders and an auditor.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::Duration;

use rusqlite::Connection;
use rustix::process::{Pid, Signal, kill_process};
use strongroom_audit_protocol::auditor::{AccessChange, ChangeAccess, Enroll, Login, ReadPage, StartQuery};
use strongroom_audit_protocol::{
    Action, AuditorLink, Batch, Checkpoint, Delivery, Event, Filter, Intake, Record, SealedBatch, Sender,
    SenderGrant, Verdict,
};
use strongroom_auditd::{FirstSettings, Folder, Tuning};
use strongroom_common::{AccountName, FailureKind, RandomId, Result, Timestamp, Token};
use strongroom_daemon::Running;
use strongroom_keys::{
    Algorithm, Identity, KeyFile, PublicKey, Service, Signed, Signer, SigningKey, TotpSecret,
};
use strongroom_local::socket;
use strongroom_local::versioned::Format;
use strongroom_test_site::TestSite;
use strongroom_transport::Address;
use tempfile::TempDir;

pub(crate) const PASSWORD: &str = "blue cafe horse";
/// Otherwise most of a test would go in hashing passwords and waiting for alerts.
const QUICK: Tuning = Tuning { password_memory_kib: 64, follower_pause: Duration::from_millis(5) };

/// What every auditor's authenticator holds.
pub(crate) fn authenticator() -> TotpSecret {
    TotpSecret::from_secret_text(b"GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ")
}

/// Its code, that many steps from now.
pub(crate) fn code(steps: u64) -> Token {
    Token::presented(
        &authenticator().code_at(Timestamp::now().plus(Duration::from_secs(30 * steps))).unwrap(),
    )
}

/// Polls for what the service does in the background.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let has_held = (0..3000).any(|round| {
        std::thread::sleep(Duration::from_millis(round.min(20)));
        holds()
    });
    assert!(has_held, "gave up waiting for {what}");
}

pub(crate) fn name(text: &str) -> AccountName {
    text.parse().unwrap()
}

pub(crate) fn auditd(command: &str, folder: &Path) -> Command {
    let mut program = Command::new(env!("CARGO_BIN_EXE_strongroom-auditd"));
    program.arg(command).arg(folder);
    program
}

/// Runs `command`, and asserts its exit code and that its output has `words`.
#[track_caller]
pub(crate) fn expect(command: &mut Command, code: i32, words: &str) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let said = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(status.code() == Some(code) && said.contains(words), "wanted {words:?}, got {status}: {said}");
}

/// Killed when dropped, so that a failed test leaves nothing running.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Fixture {
    in_process: Option<Running>,
    process: Option<Process>,
    pub(crate) made: TestSite,
    pub(crate) folder: PathBuf,
    pub(crate) root: TempDir,
}

impl Drop for Fixture {
    fn drop(&mut self) {
        // The service must not have panicked. Only a log that the test has damaged may refuse the stop's record.
        if let Some(Err(failure)) = self.in_process.take().map(Running::stop) {
            assert!(failure.kind() == FailureKind::Integrity || std::thread::panicking(), "{failure}");
        }
    }
}

impl Fixture {
    /// A certified service that has never run.
    pub(crate) fn new() -> Self {
        Self::made_by(|folder, issuer| {
            let (socket, console) = ("audit.sock".into(), "127.0.0.1:0".parse().unwrap());
            let settings = FirstSettings {
                issuer,
                socket,
                listen: None,
                console,
                monitor: None,
                allow_network_disk: false,
            };
            Folder::at(folder.to_owned()).create(&settings).unwrap();
        })
    }

    /// The same, in a folder that `init` makes for an issuer.
    pub(crate) fn made_by(init: impl FnOnce(&Path, PublicKey)) -> Self {
        let (root, mut made) = (tempfile::tempdir().unwrap(), TestSite::generate());
        let (folder, issuer) = (root.path().join("audit"), made.issuer.public_key());
        init(&folder, issuer.clone());
        // However full this machine's disk is, no alert of that must shift the records' numbers.
        let config = folder.join("config.toml");
        std::fs::write(
            &config,
            std::fs::read_to_string(&config).unwrap() + "[alerts]\nlow_disk_percent = 0\n",
        )
        .unwrap();

        made.audit = Identity::load_unlocked(&folder.join("audit.key")).unwrap();
        let mut bundle = made.site.bundle().clone();
        bundle.audit =
            TestSite::certify(Service::Audit, &made.audit.public(), made.site.id(), &made.site_key);
        bundle.create(&folder.join("site.json")).unwrap();
        made.site = bundle.verify(&issuer).unwrap();
        Self { in_process: None, process: None, made, folder, root }
    }

    pub(crate) fn running() -> Self {
        let mut fixture = Self::new();
        fixture.start();
        fixture
    }

    pub(crate) fn spawned() -> Self {
        let mut fixture = Self::new();
        fixture.spawn();
        fixture
    }

    /// Changes its config before it starts.
    pub(crate) fn configure(&self, change: impl FnOnce(String) -> String) {
        let config = self.folder.join("config.toml");
        std::fs::write(&config, change(std::fs::read_to_string(&config).unwrap())).unwrap();
    }

    pub(crate) fn console(&self) -> String {
        std::fs::read_to_string(self.folder.join("console.url")).unwrap().trim().to_owned()
    }

    /// The process id of the program that was spawned.
    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.process.as_ref().unwrap().0)
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint::verify(&self.intake().extension(0).unwrap().checkpoint, &self.made.site).unwrap()
    }

    pub(crate) fn await_index(&self) {
        let behind = "SELECT (SELECT max(seq) FROM records) / 16384 - count(*) FROM blocks";
        wait_until("the index", || self.select(behind) == ["0"]);
    }

    fn service_folder(&self) -> Folder {
        Folder::at(self.folder.clone())
    }

    /// Starts the service in this process. Only SQLite may then open its database, since closing
    /// any other descriptor of it would drop the service's POSIX locks.
    pub(crate) fn start(&mut self) {
        self.in_process = Some(strongroom_auditd::start(&self.service_folder(), QUICK).unwrap());
    }

    pub(crate) fn stop(&mut self) {
        self.in_process.take().unwrap().stop().unwrap();
    }

    /// Starts the real program.
    pub(crate) fn spawn(&mut self) {
        let mut process = Process(auditd("serve", &self.folder).stderr(Stdio::null()).spawn().unwrap());
        while socket::connect(&self.socket()).is_err() {
            assert_eq!(process.0.try_wait().unwrap(), None, "the service did not start");
            std::thread::sleep(Duration::from_millis(5));
        }
        self.process = Some(process);
    }

    pub(crate) fn kill(&mut self, signal: Signal) -> ExitStatus {
        kill_process(self.pid(), signal).unwrap();
        self.process.take().unwrap().0.wait().unwrap()
    }

    pub(crate) fn address(&self) -> Address {
        Address::Socket(self.socket())
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.folder.join("audit.sock")
    }

    pub(crate) fn db(&self) -> Connection {
        Connection::open(self.folder.join("audit.db")).unwrap()
    }

    /// The one column that `query` selects, as text.
    pub(crate) fn select(&self, query: &str) -> Vec<String> {
        let db = self.db();
        let mut statement =
            db.prepare(&format!("WITH q(c) AS ({query}) SELECT CAST(c AS TEXT) FROM q")).unwrap();
        statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    pub(crate) fn count(&self, condition: &str) -> usize {
        self.select(&format!("SELECT seq FROM records WHERE {condition}")).len()
    }

    #[track_caller]
    pub(crate) fn assert_intact(&self) {
        strongroom_auditd::verify(&self.service_folder(), None, &[]).unwrap();
    }

    pub(crate) fn intake(&self) -> Intake {
        Intake::new(&self.address(), self.made.site.clone())
    }

    pub(crate) fn seal(&self, batch: &Batch) -> SealedBatch {
        batch.seal(&self.made.site).unwrap()
    }

    pub(crate) fn deliver(&self, batches: &[Batch]) -> Vec<Verdict> {
        let batches = batches.iter().map(|batch| self.seal(batch)).collect();
        self.intake().deliver(&Delivery { batches }).unwrap()
    }

    #[track_caller]
    pub(crate) fn store(&self, batch: Batch) {
        assert_eq!(self.deliver(&[batch]), [Verdict::Stored]);
    }

    /// A batch of the main service's, on a stream of its own.
    pub(crate) fn main_batch(&self, events: &[Event]) -> Batch {
        let (site, signer) = (&self.made.site, &self.made.main.signing);
        Sender { site, signer, grant: None, stream: RandomId::generate() }.sign(1, events).unwrap()
    }

    /// A user with a new key, for which the main service vouches.
    pub(crate) fn user(&self, account: &str) -> User {
        let (account, key) = (name(account), SigningKey::generate(Algorithm::Ed25519));
        let grant = SenderGrant {
            account: account.clone(),
            key: key.public_key(),
            issued: Timestamp::now(),
            succession: None,
            delegation: None,
        };
        let grant = Signed::sign(&grant, self.made.site.id(), &self.made.main.signing).unwrap();
        User { account, key, grant, stream: RandomId::generate(), site: self.made.site.clone() }
    }

    pub(crate) fn link(&self) -> AuditorLink {
        AuditorLink::new(&self.address(), &self.made.site)
    }

    /// Only `chief` is invited as an audit-admin.
    pub(crate) fn invite(&self, auditor: &str) -> Token {
        let out = self.root.path().join(RandomId::generate().to_string());
        strongroom_auditd::invite(&self.service_folder(), &name(auditor), auditor == "chief", &out).unwrap();
        Token::presented(std::fs::read_to_string(out).unwrap().trim())
    }

    pub(crate) fn enroll(&self, auditor: &str, invitation: &Token, password: &str) -> Result<Token> {
        let (invitation, password) = (invitation.clone(), password.to_owned().into());
        Ok(self
            .link()
            .ask(&Enroll {
                name: name(auditor),
                invitation,
                password,
                secret: authenticator(),
                code: code(0),
            })?
            .token)
    }

    /// It shows the next code, since enrolling has used the present one.
    pub(crate) fn login(&self, auditor: &str, password: &str) -> Result<Token> {
        Ok(self
            .link()
            .ask(&Login { name: name(auditor), password: password.to_owned().into(), code: code(1) })?
            .token)
    }

    /// The session of a new auditor.
    pub(crate) fn auditor(&self, auditor: &str) -> Token {
        self.enroll(auditor, &self.invite(auditor), PASSWORD).unwrap()
    }

    pub(crate) fn change_access(&self, session: &Token, change: AccessChange) -> Result<Option<Token>> {
        self.link().ask(&ChangeAccess { session: session.clone(), change })
    }

    pub(crate) fn api_token(&self, session: &Token, label: &str) -> Token {
        self.change_access(session, AccessChange::CreateToken { label: name(label), expires: None })
            .unwrap()
            .unwrap()
    }

    pub(crate) fn pages(&self, session: &Token, filter: Filter) -> Result<Vec<Vec<Record>>> {
        let link = self.link();
        let query = link.ask(&StartQuery { session: session.clone(), filter, export: None })?;
        let (mut pages, mut resume_after) = (Vec::new(), Some(0));
        while let Some(after) = resume_after {
            let page = link.ask(&ReadPage { session: session.clone(), query, after })?;
            pages.push(page.records);
            resume_after = page.resume_after;
        }
        Ok(pages)
    }
}

pub(crate) struct User {
    pub(crate) account: AccountName,
    pub(crate) key: SigningKey,
    pub(crate) grant: Signed<SenderGrant>,
    pub(crate) stream: RandomId,
    site: strongroom_keys::Site,
}

impl User {
    pub(crate) fn event(&self, action: &'static str, path: &str) -> Event {
        Event::now(Action::named(action)).by(&self.account).at_path(path.as_bytes())
    }

    pub(crate) fn batch(&self, first: u64, events: &[Event]) -> Batch {
        let sender =
            Sender { site: &self.site, signer: &self.key, grant: Some(&self.grant), stream: self.stream };
        sender.sign(first, events).unwrap()
    }

    /// A batch that opens the files `/first`, `/first + 1` and so on.
    pub(crate) fn opens(&self, first: u64, count: u64) -> Batch {
        let open = |number| self.event("file.open", &format!("/{number}"));
        self.batch(first, &(first..first + count).map(open).collect::<Vec<_>>())
    }
}
