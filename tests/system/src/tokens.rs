//! Virtual YubiKeys, behind a pcscd of the test's own. `tests/virtual-token` is the program.

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use rustix::process::geteuid;
use tempfile::TempDir;

use crate::suites::virtual_token;
use crate::wait::DEADLINE;
use crate::{Outcome, Run, Running, program, skip};

/// Tells pcscd's client library where to connect.
pub(crate) const SOCKET_VARIABLE: &str = "PCSCLITE_CSOCK_NAME";
/// pcscd's limit on readers.
const MAX_TOKENS: usize = 16;
const FIRST_SERIAL: u32 = 9_000_001;
const DRIVER: &str = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so";

/// Tokens as they come from the factory, all plugged in. Dropping this ends them and their pcscd.
pub struct Tokens {
    control: UnixStream,
    running: Option<Running>,
    folder: TempDir,
}

/// What a token passes for. `tests/virtual-token/src/model.rs` says how they differ.
#[derive(Clone, Copy, Debug)]
pub enum Model {
    /// Firmware 5.2.7, which each token has at first. It cannot say what is in its slots.
    Firmware52,
    /// Firmware 5.4.3.
    Firmware54,
    /// Firmware 5.7.1.
    Firmware57,
    /// A FIPS model with firmware 5.7.4.
    Fips,
    /// A YubiKey Bio with firmware 5.7.1.
    Bio,
}

/// What a test can have happen to a token. A slot is its PIV number, such as `0x95`.
#[derive(Clone, Copy)]
pub enum Mishap {
    /// Another program takes it for itself, as gpg does, until [`Tokens::release`].
    Held,
    /// Nobody touches it at the next use of a key.
    MissedTouch,
    /// It is pulled out at the next use of a key.
    PulledAtUse,
    /// It forgets its PIN just before the next use of a key.
    ForgottenPin,
    /// It is pulled out as it finishes this many more changes.
    PulledAfterWrites(u8),
    /// A slot's certificate is cut short.
    TruncatedCertificate(u8),
    /// A slot's certificate is deleted, and its key stays.
    DeletedCertificate(u8),
    /// A slot gets a new key, under its old certificate.
    ReplacedKey(u8),
    /// It loses the mark that says that its management key is under the PIN.
    Unmarked,
}

impl Tokens {
    /// The PIN that [`Tokens::set_up`] gives a token.
    pub const PIN: &str = "246810";
    /// The PUK that [`Tokens::set_up`] gives a token.
    pub const PUK: &str = "13579135";

    /// Starts up to 16 tokens. If the machine cannot, the test is [`skip`]ped.
    pub fn start(count: usize) -> Option<Self> {
        assert!(count <= MAX_TOKENS, "pcscd has room for {MAX_TOKENS} readers");
        if !Path::new(DRIVER).exists() {
            skip("it needs pcscd and vsmartcard-vpcd, which `make test` sets up");
            return None;
        }
        if !crate::command::output(in_namespaces().arg("true")).is_ok_and(|output| output.status.success()) {
            skip("it needs `unshare` to make network, mount and PID namespaces");
            return None;
        }
        let virtual_token = virtual_token()?;
        let folder = TempDir::with_prefix("strongroom-tokens-").expect("the temporary folder is writable");
        for (name, secret) in [("pin", Self::PIN), ("puk", Self::PUK)] {
            fs::write(folder.path().join(name), secret).expect("it is writable");
        }
        let (control, theirs) = UnixStream::pair().expect("a socket can be made");
        control.set_read_timeout(Some(DEADLINE)).expect("the deadline is not zero");
        let running = in_namespaces()
            .arg(virtual_token)
            .arg(folder.path())
            .args((FIRST_SERIAL..).take(count).map(|serial| serial.to_string()))
            .start_with(OwnedFd::from(theirs).into());
        let tokens = Self { control, running: Some(running), folder };
        tokens.await_done();
        Some(tokens)
    }

    /// A token's serial number.
    pub fn serial(&self, index: usize) -> u32 {
        FIRST_SERIAL + u32::try_from(index).expect("there are few tokens")
    }

    /// A file that holds [`Tokens::PIN`], for `--passphrase-file`.
    pub fn pin_file(&self) -> PathBuf {
        self.folder.path().join("pin")
    }

    /// Has `command` reach these tokens, and no others.
    pub fn reach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env(SOCKET_VARIABLE, self.socket())
    }

    /// Runs `strongroom-ceremony token setup --yes` and `options`, with [`Tokens::PIN`] and [`Tokens::PUK`].
    #[track_caller]
    pub fn set_up(&self, index: usize, options: &str) -> Outcome {
        let line = format!("token setup --serial {} --yes --puk-file puk {options}", self.serial(index));
        let mut ceremony = program("strongroom-ceremony");
        ceremony.args(line.split_whitespace()).env("STRONGROOM_PASSPHRASE_FILE", "pin");
        self.reach(&mut ceremony).current_dir(self.folder.path()).outcome()
    }

    /// Pulls a token out. It keeps its keys.
    pub fn pull(&self, index: usize) {
        self.order(&format!("pull {index}"));
    }

    /// Plugs a token in again.
    pub fn insert(&self, index: usize) {
        self.order(&format!("insert {index}"));
    }

    /// Has a token that is still unused pass for `model`.
    pub fn pass_for(&self, index: usize, model: Model) {
        self.order(&format!("pass-for {index} {model:?}"));
    }

    /// Has `mishap` befall a token.
    pub fn cause(&self, index: usize, mishap: Mishap) {
        self.order(&match mishap {
            Mishap::Held => format!("hold {index}"),
            Mishap::MissedTouch => format!("miss-touch {index}"),
            Mishap::PulledAtUse => format!("pull-at-use {index}"),
            Mishap::ForgottenPin => format!("forget-pin {index}"),
            Mishap::PulledAfterWrites(count) => format!("pull-after-writes {index} {count}"),
            Mishap::TruncatedCertificate(slot) => format!("truncate {index} {slot}"),
            Mishap::DeletedCertificate(slot) => format!("uncertify {index} {slot}"),
            Mishap::ReplacedKey(slot) => format!("replace-key {index} {slot}"),
            Mishap::Unmarked => format!("unmark {index}"),
        });
    }

    /// Ends [`Mishap::Held`].
    pub fn release(&self, index: usize) {
        self.order(&format!("release {index}"));
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.folder.path().join("pcscd/pcscd.comm")
    }

    fn order(&self, line: &str) {
        writeln!(&self.control, "{line}").expect("the virtual tokens are running");
        self.await_done();
    }

    fn await_done(&self) {
        let mut answer = String::new();
        let read = BufReader::new(&self.control).read_line(&mut answer);
        assert_eq!(answer, "done\n", "the virtual tokens did not answer: {read:?}");
    }
}

impl Drop for Tokens {
    fn drop(&mut self) {
        let _ = self.control.shutdown(Shutdown::Both);
        if let Some(ended) = self.running.take().map(Running::finish).filter(|_| std::thread::panicking()) {
            eprintln!("--- virtual-token\n{}", ended.stderr);
        }
    }
}

/// The readers listen on every address, so they get a network of their own. Whatever runs in the PID
/// namespace ends with its first process.
fn in_namespaces() -> Command {
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]);
    if !geteuid().is_root() {
        unshare.args(["--user", "--map-root-user"]);
    }
    let path = env::var("PATH").unwrap_or_default();
    unshare.env("PATH", format!("{path}:/usr/sbin:/sbin")).env_remove(SOCKET_VARIABLE);
    unshare
}
