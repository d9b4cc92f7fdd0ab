//! A trial site in a temporary folder.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use strongroom_common::Token;
use tempfile::TempDir;

use crate::mounts::{clear_mounts_under, unblock_folders};
use crate::tokens::SOCKET_VARIABLE;
use crate::wait::poll;
use crate::{Outcome, Process, Run, Signal, Tokens, program, wait_until};

/// The main service, for [`Trial::process`].
pub const SERVER: &str = "strongroomd";
/// The audit service, for [`Trial::process`].
pub const AUDITD: &str = "strongroom-auditd";
/// The mount that `up` makes, for [`Trial::process`].
pub const MOUNT: &str = "mount-researcher1";

const LOGS: [&str; 4] = [
    "log/strongroomd.log",
    "log/strongroom-vmd.log",
    "log/strongroom-auditd.log",
    "home/researcher1/mount.log",
];

/// A trial site. Dropping it kills its processes, clears its mounts and removes its folder.
pub struct Trial {
    root: PathBuf,
    /// Holds the trial's folder and the scratch folders.
    temporary: TempDir,
    /// Where its commands look for pcscd: never the machine's own, which may have a real token.
    pcscd: PathBuf,
}

impl Trial {
    /// A trial that is not up yet, whose folder will be called `name`.
    pub fn named(name: &str) -> Self {
        // The kernel and the programs name folders by their real paths.
        let above = std::env::temp_dir().canonicalize().expect("there is a folder for temporary files");
        let temporary = TempDir::with_prefix_in("strongroom-test-", above).expect("it is writable");
        Self { root: temporary.path().join(name), pcscd: temporary.path().join("no-pcscd"), temporary }
    }

    /// Has every command that the trial runs from now on reach `tokens`.
    pub fn attach(&mut self, tokens: &Tokens) {
        self.pcscd = tokens.socket();
    }

    /// The trial's folder.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A path in the trial's folder.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// Where `up` mounts researcher1's vault.
    pub fn vault(&self) -> PathBuf {
        self.path("mnt/researcher1")
    }

    /// A folder beside the trial's, which is empty the first time.
    pub fn scratch(&self, name: &str) -> PathBuf {
        let folder = self.temporary.path().join(name);
        fs::create_dir_all(&folder).expect("the temporary folder is writable");
        folder
    }

    /// Renames the trial's folder.
    pub fn move_to(&mut self, name: &str) {
        let new = self.temporary.path().join(name);
        fs::rename(&self.root, &new).expect("the trial's folder can be renamed");
        self.root = new;
    }

    /// `strongroom-trial VERB DIR`.
    pub fn control(&self, verb: &str) -> Command {
        let mut command = program("strongroom-trial");
        command.arg(verb).arg(&self.root).env(SOCKET_VARIABLE, &self.pcscd);
        command
    }

    /// Starts whatever is not running, and returns what `up` printed.
    #[track_caller]
    pub fn up(&self) -> String {
        self.control("up").outcome().succeeds()
    }

    /// Starts the daemons and mounts nothing, in a trial that is down.
    #[track_caller]
    pub fn start_daemons(&self) {
        [AUDITD, SERVER].into_iter().for_each(|name| self.start_daemon(name));
    }

    /// Starts [`AUDITD`] or [`SERVER`] alone.
    #[track_caller]
    pub fn start_daemon(&self, name: &str) {
        let (folder, socket) =
            if name == AUDITD { ("audit", "run/audit.sock") } else { ("server", "run/main.sock") };
        let daemon = program(name).arg("serve").arg(self.path(folder)).start().process.id();
        fs::write(self.path(&format!("run/{name}.pid")), daemon.to_string()).expect("it is writable");
        wait_until("the daemon to answer", || UnixStream::connect(self.path(socket)).is_ok());
    }

    /// Unmounts and stops everything.
    #[track_caller]
    pub fn down(&self) {
        self.control("down").outcome().succeeds();
    }

    /// `down` and `up`, after which nothing can come from a cache.
    #[track_caller]
    pub fn restart(&self) {
        self.down();
        self.up();
    }

    /// The words of `line` as a command of `account`'s, in the trial's folder.
    pub fn command(&self, account: &str, line: &str) -> Command {
        let mut command = self.control("as");
        command.args([account, "--"]).args(line.split_whitespace()).current_dir(&self.root);
        command
    }

    /// Runs [`Trial::command`].
    #[track_caller]
    pub fn run(&self, account: &str, line: &str) -> Outcome {
        self.command(account, line).outcome()
    }

    /// Runs `strongroomd` as its operator, in the trial's folder.
    #[track_caller]
    pub fn strongroomd(&self, line: &str) -> Outcome {
        program(SERVER).args(line.split_whitespace()).current_dir(&self.root).outcome()
    }

    /// The token of the session that `account`'s login has kept.
    #[track_caller]
    pub fn kept_session(&self, account: &str) -> Token {
        let file: serde_json::Value =
            serde_json::from_str(&self.read(&format!("home/{account}/session.json"))).expect("it is JSON");
        Token::presented(file["session"]["token"].as_str().expect("it has a token"))
    }

    /// Runs `strongroom mount` with `arguments`, which name the vault.
    #[track_caller]
    pub fn mount(&self, account: &str, arguments: &str, folder: &Path) -> Outcome {
        self.command(account, &format!("strongroom mount {arguments}")).arg(folder).outcome()
    }

    /// Runs `strongroom unmount` on [`Trial::vault`].
    #[track_caller]
    pub fn unmount(&self, options: &str) -> Outcome {
        self.run("researcher1", &format!("strongroom unmount mnt/researcher1 {options}"))
    }

    /// The process in `run/NAME.pid`.
    #[track_caller]
    pub fn process(&self, name: &str) -> Process {
        Process::with_id(self.read(&format!("run/{name}.pid")).parse().expect("a pid file holds a number"))
    }

    /// Every one of Strongroom's programs that is running in this trial.
    pub fn processes(&self) -> Vec<Process> {
        Process::working_in(self.temporary.path())
    }

    /// A text file in the trial's folder, trimmed.
    #[track_caller]
    pub fn read(&self, relative: &str) -> String {
        let text = fs::read_to_string(self.path(relative));
        text.unwrap_or_else(|error| panic!("cannot read {relative}: {error}")).trim().to_owned()
    }

    /// Changes a setting in a TOML file. Programs read it when they next start.
    #[track_caller]
    pub fn configure(&self, file: &str, key: &str, value: &str) {
        let (text, start) = (self.read(file), format!("{key} = "));
        let old = text.lines().find(|line| line.starts_with(&start)).expect("the file has that setting");
        fs::write(self.path(file), text.replace(old, &format!("{start}{value}"))).expect("it is writable");
    }

    /// Adds lines to a TOML file: at its end if they start a table, and otherwise above any table.
    #[track_caller]
    pub fn add_settings(&self, file: &str, lines: &str) {
        let old = self.read(file);
        let new =
            if lines.starts_with('[') { format!("{old}\n{lines}\n") } else { format!("{lines}\n{old}\n") };
        fs::write(self.path(file), new).expect("it is writable");
    }

    /// Runs SQL on one of the trial's databases, with the `sqlite3` command.
    #[track_caller]
    pub fn sql(&self, database: &str, statements: &str) -> String {
        Command::new("sqlite3")
            .args(["-bail", "-init", "/dev/null"])
            .arg(self.path(database))
            .arg(statements)
            .outcome()
            .succeeds()
    }

    /// Makes `home/ACCOUNT` with a passphrase, so that commands can run as someone new.
    pub fn add_home(&self, account: &str) {
        let home = self.path("home").join(account);
        let written = fs::create_dir(&home)
            .and_then(|()| fs::write(home.join("passphrase"), Token::generate().expose()));
        written.expect("the account is new");
    }

    /// The issuer's public key.
    pub fn issuer(&self) -> String {
        self.read("home/issuer/issuer.key.pub")
    }

    /// Asks for the account `name` from the new folder `home/HOME`, pinning `issuer`.
    #[track_caller]
    pub fn register(&self, home: &str, name: &str, issuer: &str) -> Outcome {
        self.add_home(home);
        let line = format!(
            "strongroom register {name} --invitation invitation.json --issuer {issuer} --work-factor 10"
        );
        self.run(home, &line)
    }
}

impl Drop for Trial {
    /// Does without `down`, which may be what the test has broken.
    fn drop(&mut self) {
        let processes = self.processes();
        processes.iter().for_each(|process| process.signal(Signal::KILL));
        poll(|| processes.iter().all(|process| !process.is_alive()).then_some(()));
        if std::thread::panicking() {
            for log in LOGS {
                eprintln!("--- {log}\n{}", fs::read_to_string(self.path(log)).unwrap_or_default());
            }
        }
        clear_mounts_under(self.temporary.path());
        unblock_folders(self.temporary.path());
    }
}
