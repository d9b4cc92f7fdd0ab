//! Unlocks the identity, and hands it to a process that stays to serve the mount.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_keys::{Identity, KeyFile};
use strongroom_researcher::front_end::Unlocked;
use strongroom_vault_format::SealedDelegation;
use zeroize::Zeroizing;

use crate::{MountRequest, Mounts, Running, Stopper, control};

/// As much as a delegation's file.
const MAX_HANDOVER_BYTES: usize = 1 << 20;
const MAX_LOG_BYTES: u64 = 1 << 20;

impl Mounts<'_> {
    /// Mounts in a process that outlives this one. Returns the folder's real path once it is ready.
    ///
    /// `strongroom` is that program, with no arguments yet.
    pub fn launch(self, request: MountRequest, strongroom: Command) -> Result<PathBuf> {
        self.with_folder_and_keys(request, |request, keys| {
            self.spawn(request, keys, strongroom).map(|()| request.folder.clone())
        })
    }

    /// Like [`Mounts::start`], in the process that [`Mounts::launch`] has started.
    ///
    /// That sends a line with the session and any delegation, and then the identity, to `input`, and hears on `output` how it went.
    pub fn start_launched(
        self,
        request: &MountRequest,
        input: File,
        output: impl Write,
        before_mounting: impl FnOnce(Stopper) -> Result<()>,
    ) -> Result<Running> {
        let started = receive_keys(self.home, input)
            .and_then(|keys| Running::start(self.researcher, request, &keys, before_mounting));
        // If the command that waited is gone, the mount is still wanted.
        let _ = control::send(output, &started.as_ref().map(drop));
        started
    }

    fn spawn(self, request: &MountRequest, keys: Unlocked, mut command: Command) -> Result<()> {
        let delegation = keys.delegation().map(|held| held.sealed().clone());
        let (home, (identity, session)) = (self.home, keys.into_parts());
        let log = home.path().join("mount.log");
        command.arg("mounted").arg(request.vault.to_string()).arg(&request.folder);
        command
            .args(request.read_only.then_some("--read-only"))
            .args(request.allow_other.then_some("--allow-other"));
        command.args(request.accept_rollback.then_some("--accept-rollback"));
        command.args(request.snapshot.as_ref().map(|name| format!("--snapshot={name}")));
        command.args(request.idle_timeout.map(|idle| format!("--idle-timeout={}s", idle.as_secs())));
        command.args(request.pid_file.iter().flat_map(|file| [Path::new("--pid-file"), file]));
        command.env("STRONGROOM_HOME", home.path()).env_remove("STRONGROOM_PASSPHRASE_FILE").current_dir("/");
        let log_file = open_log(&log)?;
        let logged = log_file.metadata()?.len();
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log_file).spawn()?;

        if let Some(mut pipe) = child.stdin.take() {
            serde_json::to_writer(&mut pipe, &(session, delegation)).map_err(std::io::Error::from)?;
            pipe.write_all(b"\n").and_then(|()| pipe.write_all(identity.to_secret_text().as_bytes()))?;
        }
        let answer = child.stdout.take().and_then(|pipe| control::receive::<Result<()>>(pipe).ok());
        let ended =
            || Err(FailureKind::Failed.because(format!("the mount's process ended; see {}", log.display())));
        answer.unwrap_or_else(ended).or_else(|failure| child.wait().map_err(Into::into).and(Err(failure)))?;
        // A program that is still there when the mount ends must not be left with a zombie.
        std::thread::spawn(move || child.wait());
        // What it said while starting, such as a colleague's words, is for whoever asked.
        let mut said = File::open(&log)?;
        said.seek(SeekFrom::Start(logged))?;
        BufReader::new(said.take(MAX_LOG_BYTES))
            .lines()
            .map_while(Result::ok)
            .for_each(|line| self.researcher.dialogue().notice(&line));
        Ok(())
    }
}

fn receive_keys(home: &Home, input: File) -> Result<Unlocked> {
    // Read unbuffered into a buffer that never grows, so that no copy stays behind.
    let mut text = Zeroizing::new(Vec::with_capacity(MAX_HANDOVER_BYTES + 1));
    input.take(MAX_HANDOVER_BYTES as u64).read_to_end(&mut text)?;
    let (session, identity) =
        text.split_at(text.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
    let (session, delegation): (_, Option<SealedDelegation>) =
        serde_json::from_slice(session).map_err(std::io::Error::from)?;
    let held = delegation.map(|sealed| sealed.verify(home.profile()?.site.id())).transpose()?;
    Ok(Unlocked::new(Identity::from_secret_text(identity)?.into(), session).under(held.map(Into::into)))
}

fn open_log(path: &Path) -> Result<File> {
    let open = || {
        if path.metadata().is_ok_and(|found| found.len() > MAX_LOG_BYTES) {
            std::fs::rename(path, path.with_added_extension("old"))?;
        }
        File::options().create(true).append(true).mode(0o600).open(path)
    };
    open().context(|| format!("cannot open {}", path.display()))
}
