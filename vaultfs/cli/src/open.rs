//! `strongroom open`: what the user unit, and an action of the desktop entry, run.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use strongroom_commands::window;
use strongroom_common::{Context, FailureKind, Result, VaultRef};
use strongroom_mount::{Mounts, UsualFolder};
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::process::{note, say};
use strongroom_token::TOUCH_PROMPT;

#[derive(clap::Args)]
pub(crate) struct Open {
    /// The vault, a group or a shared copy
    #[arg(default_value = "home")]
    vault: VaultRef,
    /// Do not show the folder in the file manager
    #[arg(long)]
    no_browse: bool,
    /// Keep the mount's process id in FILE while it runs
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
}

impl Open {
    pub(crate) fn run(&self, mounts: Mounts, credentials: &Credentials) -> Result<()> {
        let user_home =
            env::home_dir().ok_or_else(|| FailureKind::Usage.because("there is no home folder"))?;
        let runtime_folder = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
        let UsualFolder { path: folder, is_open } =
            mounts.usual_folder(&self.vault, &user_home, runtime_folder)?;
        let news = match is_open {
            true if self.pid_file.is_some() => {
                return Err(FailureKind::Conflict.because(format!(
                    "{} is open already, under a process that was not started from here",
                    folder.display()
                )));
            }
            true => say(format_args!("{} is open.", folder.display())).map(|()| String::new())?,
            false => self.mount(&folder, credentials)?,
        };
        if !self.no_browse {
            let mut browser = Command::new("xdg-open");
            let started =
                browser.arg(&folder).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
            started.context(|| format!("{} is open, but xdg-open cannot show it", folder.display()))?;
        }
        if !news.is_empty() {
            window::show(&news);
        }
        Ok(())
    }

    /// In a process of its own, to hear what it says for the user, such as announcements.
    fn mount(&self, folder: &Path, credentials: &Credentials) -> Result<String> {
        let mut mount = Command::new(env::current_exe()?);
        mount.args(["--pinentry", "mount"]).arg(self.vault.to_string()).arg(folder);
        mount.args(self.pid_file.iter().flat_map(|file| [Path::new("--pid-file"), file]));
        credentials.pass_to(&mut mount);
        let output = mount.stdin(Stdio::inherit()).stdout(Stdio::inherit()).output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        said.lines().for_each(note);
        if !output.status.success() {
            // It has shown why.
            std::process::exit(output.status.code().unwrap_or(1));
        }
        // A YubiKey has been touched by now.
        Ok(Vec::from_iter(said.lines().filter(|line| !line.starts_with(TOUCH_PROMPT))).join("\n"))
    }
}
