//! What a seat has mounted.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};

use strongroom_channel::agent::{HOMES, MIRROR, Seat, VAULTS};
use strongroom_common::{Context, Result};

use crate::system;

/// The slot's shared folder, in which the host mounts this user's drives.
const SHARE: &str = "/run/host";
const EARLIER_HOME: &str = "/run/earlier-home";

pub(super) fn home(seat: &Seat) -> String {
    format!("/home/{}", seat.account)
}

pub(super) fn runtime(seat: &Seat) -> String {
    format!("/run/user/{}", seat.slot.uid())
}

pub(super) fn mount(seat: &Seat) -> Result<()> {
    system::mount_scratch_folders()?;
    system::mount("virtiofs", &seat.slot.tag(), SHARE, None)?;
    show(VAULTS, "/vaults")?;
    show(MIRROR, "/mirror")?;
    system::mount("tmpfs", "memory", "/home", Some(c"mode=755"))?;
    fs::create_dir("/run/user")?;
    for folder in [home(seat), runtime(seat)] {
        DirBuilder::new().mode(0o700).create(&folder)?;
        chown(folder, Some(seat.slot.uid()), Some(seat.slot.uid()))?;
    }
    // The X server wants this to be root's.
    fs::create_dir("/tmp/.X11-unix")?;
    Ok(fs::set_permissions("/tmp/.X11-unix", Permissions::from_mode(0o1777))?)
}

/// It is the folder above the vault that is shown, so that the host can mount the vault anew.
pub(super) fn show_home_vault(seat: &Seat) -> Result<()> {
    // If the vault comes late, it would hide what has been made in memory meanwhile.
    if fs::read_dir(home(seat))?.next().is_some() {
        fs::create_dir_all(EARLIER_HOME)?;
        rustix::mount::mount_bind(home(seat), EARLIER_HOME)
            .context(|| format!("cannot mount {EARLIER_HOME}"))?;
    }
    show(HOMES, "/home")
}

fn show(shared: &str, place: &str) -> Result<()> {
    rustix::mount::mount_bind(format!("{SHARE}/{shared}"), place).context(|| format!("cannot mount {place}"))
}
