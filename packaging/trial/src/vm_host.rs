//! Starts the trial's VM host.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use strongroom_common::Result;

use crate::daemons::{HOST, wait_until};
use crate::folder::Trial;
use crate::programs::{own_folder, program, run, said_by};

/// What the site calls it.
pub(crate) const NAME: &str = "host1";
/// What its guests see as `/mirror`.
pub(crate) const MIRROR: &str = "mirror";
/// The host refuses to run as root, so root's trial runs it as `nobody`.
const UNPRIVILEGED: &str = "65534";
/// Each look is a request of the admin's, and those are rationed.
const BETWEEN_LOOKS: Duration = Duration::from_millis(200);

pub(crate) fn exists(trial: &Trial) -> bool {
    trial.path(HOST.folder).exists()
}

/// Returns once VMs can be placed on it, whether it was running or not.
pub(crate) fn start(trial: &Trial) -> Result<()> {
    if !HOST.is_running(trial) {
        let earlier = addresses(trial).len();
        HOST.wait_for_its_folder(trial)?;
        HOST.launch(trial, serve(trial)?, || addresses(trial).len() > earlier)?;
    }
    // Without its log, any address will do.
    let address = addresses(trial).pop().unwrap_or_else(|| "*".to_owned());
    let unheard = format!(
        "strongroom-admin host list --json --where name={NAME} --where state!=refused --where address!={address}"
    );
    wait_until("the VM host to report", || {
        // If the admin has been shut out, there is nobody to ask.
        let is_unheard = said_by(trial, "admin", &unheard, &[]).is_ok_and(|said| !said.output.is_empty());
        if is_unheard {
            sleep(BETWEEN_LOOKS);
        }
        Ok(!is_unheard)
    })
}

/// Where it has listened, at each of its starts. The system chooses the port.
fn addresses(trial: &Trial) -> Vec<String> {
    let log = fs::read(HOST.log(trial)).unwrap_or_default();
    let address = |line: &str| Some(line.split_once(" is listening at ")?.1.split_once(',')?.0.to_owned());
    String::from_utf8_lossy(&log).lines().filter_map(address).collect()
}

fn serve(trial: &Trial) -> Result<Command> {
    let (folder, mut command) = (trial.path(HOST.folder), program(HOST.program)?);
    if rustix::process::geteuid().is_root() {
        // At each start, since a copy of the trial is root's again.
        run(program("chown")?.args(["-R", &format!("{UNPRIVILEGED}:{UNPRIVILEGED}")]).arg(&folder))?;
        for shared in ["run", MIRROR] {
            fs::set_permissions(trial.path(shared), Permissions::from_mode(0o755))?;
        }
        command = program("unshare")?;
        command.args([
            "--mount",
            "sh",
            "-c",
            include_str!("unprivileged.sh"),
            "unprivileged.sh",
            UNPRIVILEGED,
        ]);
        command.arg(trial.root()).arg(own_folder()?).arg(HOST.program);
    }
    command.arg("serve").arg(folder);
    Ok(command)
}
