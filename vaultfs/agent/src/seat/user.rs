//! A seat's Unix user, and running programs as them.

use std::fs;
use std::process::Stdio;

use strongroom_channel::agent::Seat;
use strongroom_common::Result;
use tokio::process::Command;

use super::folders;
use crate::system;

const MAX_NAME_BYTES: usize = 32;
const SHELL: &str = "/bin/bash";
pub(super) const DISPLAY: &str = ":1";
/// It gives up the agent's shelter from the out-of-memory killer, and takes the image's settings.
/// The shell also turns a program that cannot be run into the usual exit code.
const LAUNCH: &str = r#"echo 0 >/proc/self/oom_score_adj; cd 2>/dev/null || echo "Your home folder is not there." >&2
. /etc/profile; exec "$@""#;

pub(super) struct User {
    pub(super) id: u32,
    name: String,
    home: String,
    pub(super) runtime_folder: String,
}

impl User {
    /// Adds them to the guest's users, unless they have had the seat before.
    pub(super) fn of(seat: &Seat) -> Result<Self> {
        let (id, home, users) = (seat.slot.uid(), folders::home(seat), fs::read_to_string("/etc/passwd")?);
        let name = match name_of(id, &users) {
            Some(known) => known.to_owned(),
            None => {
                let name = free_name(seat, &(users + &fs::read_to_string("/etc/group")?));
                system::append_line("/etc/group", &format!("{name}:*:{id}:"))?;
                system::append_line(
                    "/etc/passwd",
                    &format!("{name}:*:{id}:{id}:{}:{home}:{SHELL}", seat.account),
                )?;
                name
            }
        };
        Ok(Self { id, name, home, runtime_folder: folders::runtime(seat) })
    }

    /// Runs `words`, or else the login shell, in a session of its own. Its process id is also its group's.
    pub(super) fn command(&self, words: &[impl AsRef<str>], has_terminal: bool) -> Command {
        let mut command = Command::new("/usr/bin/setsid");
        command.args(has_terminal.then_some("--ctty")).args(["/bin/sh", "-c", LAUNCH, "sh"]);
        match words {
            [] => command.args([SHELL, "--login"]),
            _ => command.args(words.iter().map(AsRef::as_ref)),
        };
        command.uid(self.id).gid(self.id).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        command.env_clear().envs([
            ("HOME", self.home.as_str()),
            ("USER", &self.name),
            ("LOGNAME", &self.name),
            ("SHELL", SHELL),
            ("PATH", system::PATH),
            ("LANG", "C.UTF-8"),
            ("TERM", if has_terminal { "xterm-256color" } else { "dumb" }),
            ("DISPLAY", DISPLAY),
            ("XDG_RUNTIME_DIR", &self.runtime_folder),
        ]);
        command
    }
}

/// Whether the seat has any process but its first and its agent.
pub(super) fn has_processes() -> bool {
    let is_process = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().parse::<u32>().is_ok();
    fs::read_dir("/proc").into_iter().flatten().flatten().filter(is_process).count() > 2
}

fn name_of(id: u32, users: &str) -> Option<&str> {
    users.lines().find(|line| line.split(':').nth(2) == Some(&id.to_string()))?.split(':').next()
}

/// The account's name, unless that is too long or among those `taken`. No account's name starts with `_`.
fn free_name(seat: &Seat, taken: &str) -> String {
    let wanted = seat.account.as_str();
    match wanted.len() > MAX_NAME_BYTES || taken.lines().any(|line| line.split(':').next() == Some(wanted)) {
        true => format!("_user{}", seat.slot.0),
        false => wanted.to_owned(),
    }
}

#[test]
fn an_account_never_takes_the_name_of_one_of_the_images_users() {
    let users = "root:x:0:0::/root:/bin/sh\nada:*:1000:1000::/home/ada:/bin/bash\n";
    let name = |account: &str| {
        let slot = strongroom_channel::agent::Slot(3);
        free_name(&Seat { slot, account: account.parse().unwrap(), has_home: false }, users)
    };
    assert_eq!(["roo", "root", &"x".repeat(33)].map(name), ["roo", "_user3", "_user3"]);
    assert_eq!([1000, 100].map(|id| name_of(id, users)), [Some("ada"), None]);
}
