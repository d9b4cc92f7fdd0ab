//! Sets the trial's site up for VMs, by the steps that a real one takes.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use strongroom_common::{Context, Result};
use strongroom_local::files;
use strongroom_terminal::process::note;

use crate::daemons::{AUDIT, HOST, MAIN};
use crate::folder::Trial;
use crate::founding::{INVITED, SITE_SIGNS, make_relative};
use crate::programs::{output, program, run_line};
use crate::vm_host::{self, MIRROR, NAME};

/// The host's folder, until all is done. A set-up that was interrupted begins again.
const UNFINISHED: &str = "vmhost.new";
const HOST_CERTIFICATE: &str = "ceremony/host.cert";
const IMAGE_CERTIFICATE: &str = "ceremony/base.cert";
/// More than a small machine has, so that several VMs can be tried there.
const CPUS: u64 = 8;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Add a VM host, the image `base`, and CPUs and memory for the team `lab`
    #[arg(long)]
    vms: bool,
    /// Take this image as `base`, and build none
    #[arg(long, value_name = "FILE", requires = "vms")]
    image: Option<PathBuf>,
    /// What runs the guests [default: KVM if the host may use it, and otherwise software]
    #[arg(long, value_parser = ["kvm", "software"], requires = "vms")]
    accelerator: Option<String>,
}

/// Does nothing unless it is asked for, and the trial has no host yet.
pub(crate) fn add(trial: &Trial, Options { vms, image, accelerator }: Options) -> Result<()> {
    if !vms || vm_host::exists(trial) {
        if image.is_some() || accelerator.is_some() {
            let folder = trial.path(HOST.folder);
            note(format_args!(
                "Note: the VM host keeps its image and settings. For a new one, stop the trial and remove {}.",
                folder.display()
            ));
        }
        return Ok(());
    }
    let image = image.map_or_else(crate::image::base, Ok)?;
    let folder = trial.path(UNFINISHED);
    files::optional(fs::remove_dir_all(&folder).context(|| format!("cannot clear {}", folder.display())))?;
    [HOST_CERTIFICATE, IMAGE_CERTIFICATE].iter().try_for_each(|file| files::remove(&trial.path(file)))?;
    make_host(trial, accelerator.as_deref().unwrap_or("auto"))?;
    add_image(trial, &image)?;
    for line in [
        &format!("host add {HOST_CERTIFICATE}"),
        &format!("image publish {IMAGE_CERTIFICATE}"),
        "size define small --cpus 1 --memory 1GiB",
        "size define large --cpus 2 --memory 4GiB",
        &format!("team compute lab --cpus {CPUS} --memory 8GiB --vms 4"),
    ] {
        run_line(trial, "admin", &format!("strongroom-admin {line}"))?;
    }
    Ok(fs::rename(folder, trial.path(HOST.folder))?)
}

fn site_key(trial: &Trial, line: &str) -> Result<()> {
    run_line(trial, "sitekey", &format!("strongroom-ceremony site {line} {SITE_SIGNS}"))
}

fn make_host(trial: &Trial, accelerator: &str) -> Result<()> {
    let host = |line: &str| run_line(trial, "sitekey", &format!("strongroom-vmd {line}"));
    for folder in [trial.path(MIRROR), trial.path(MIRROR).join("python")] {
        // In a guest, every user is a stranger to the mirror's owner.
        fs::create_dir_all(&folder)
            .and_then(|()| fs::set_permissions(&folder, Permissions::from_mode(0o755)))?;
    }
    host(&format!(
        "init {UNFINISHED} {INVITED} --listen 127.0.0.1:0 --cpus {CPUS} --mirror {MIRROR} --accelerator {accelerator}"
    ))?;
    make_relative(trial, &format!("{UNFINISHED}/config.toml"), &[MAIN.socket, AUDIT.socket, MIRROR])?;
    site_key(trial, &format!("certify-host {NAME} {UNFINISHED}/public.json --out {HOST_CERTIFICATE}"))?;
    host(&format!("certify {UNFINISHED} {HOST_CERTIFICATE}"))
}

fn add_image(trial: &Trial, image: &Path) -> Result<()> {
    let hash = output(program(HOST.program)?.args(["image", "add"]).arg(trial.path(UNFINISHED)).arg(image))?;
    site_key(trial, &format!("sign-image base --hash {hash} --out {IMAGE_CERTIFICATE}"))
}
