//! `strongroom-vmd init`, and `setup`, which asks for the same.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use strongroom_client::Invited;
use strongroom_common::{Result, parse_span, size};
use strongroom_daemon::setup::{ask, ask_to_listen, is_same_folder};
use strongroom_keys::{PublicIdentity, PublicKey};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::{note, say};
use strongroom_terminal::question;
use strongroom_transport::Address;
use strongroom_vmd::{
    Accelerator, FirstSettings, Folder, Offer, PACKAGED_FOLDER, USUAL_IDLE_AFTER, USUAL_LISTEN, USUAL_MONITOR,
};

#[derive(clap::Args)]
pub(crate) struct InitOptions {
    /// The site's invitation, which names its issuer and its services
    #[arg(long, value_name = "FILE")]
    invitation: PathBuf,
    /// Refuse an invitation that is not this issuer's
    #[arg(long, value_name = "KEY")]
    issuer: Option<PublicKey>,
    /// Where to listen for the VMs' users; with port 0, the system chooses at each start
    #[arg(long, value_name = "ADDRESS:PORT", default_value = USUAL_LISTEN)]
    listen: SocketAddr,
    /// Where users reach this host, if not at the address that it listens at
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<Address>,
    /// How many CPUs the VMs may have together [default: all]
    #[arg(long, value_name = "COUNT")]
    cpus: Option<u64>,
    /// How much memory they may have together, such as 64GiB [default: three quarters]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: Option<u64>,
    /// Stop a VM that has had no open stream and no work for this long; 0s means never
    #[arg(long, value_name = "TIME", value_parser = parse_span, default_value = USUAL_IDLE_AFTER)]
    idle_after: Duration,
    /// A folder of packages that every guest can read as /mirror
    #[arg(long, value_name = "DIR")]
    mirror: Option<PathBuf>,
    /// What runs the guests
    #[arg(long, value_enum, default_value_t)]
    accelerator: Accelerator,
    /// Where to serve /health and /metrics
    #[arg(long, value_name = "ADDRESS:PORT")]
    monitor: Option<SocketAddr>,
}

pub(crate) fn init(folder: &Folder, options: InitOptions) -> Result<()> {
    let InitOptions { listen, address, idle_after, mirror, accelerator, monitor, .. } = options;
    let (invited, usual) =
        (Invited::by(&options.invitation, options.issuer.as_ref())?, Offer::of_this_machine());
    let offer =
        Offer { cpus: options.cpus.unwrap_or(usual.cpus), memory: options.memory.unwrap_or(usual.memory) };
    let keys = folder.create(&FirstSettings {
        invited,
        listen,
        address,
        offer,
        idle_after,
        mirror,
        accelerator,
        monitor,
    })?;
    say(format_args!("Made the host's key, with fingerprint {}.", keys.fingerprint()))?;
    warn_of_what_is_missing();
    say(format_args!("Next, {}.", folder.how_to_get_certified()))
}

pub(crate) fn guide(folder: &Folder) -> Result<()> {
    warn_of_what_is_missing();
    if !folder.config_file().try_exists()? {
        say(format_args!("This makes a VM host's key and its settings in {}.", folder.path().display()))?;
        folder.create(&ask_for_settings()?)?;
    }
    if !folder.certificate_file().try_exists()? {
        let keys = folder.public_keys_file();
        say(format_args!("The host's fingerprint is {}.", PublicIdentity::load(&keys)?.fingerprint()))?;
        say(format_args!(
            "Give {} to the site-key admin, for `strongroom-ceremony site certify-host`.",
            keys.display()
        ))?;
        match question::line("Where is the certificate that they made? An empty line stops for now.")? {
            Some(file) if !file.is_empty() => crate::certify(folder, file.as_ref(), None)?,
            _ => return say("Run this again when you have it."),
        }
    }
    say(format_args!("Its settings are in {}.", folder.config_file().display()))?;
    if folder.images().list()?.is_empty() {
        say("It has no image yet: see `strongroom-vmd image --help`.")?;
    }
    match is_same_folder(folder.path(), PACKAGED_FOLDER.as_ref()) {
        true => say("Next, start it: `sudo systemctl enable --now strongroom-vmd`.")?,
        false => say(format_args!("Next, start it: `strongroom-vmd serve {}`.", folder.path().display()))?,
    }
    say("It gets VMs once an administrator has added its certificate to the site.")
}

fn ask_for_settings() -> Result<FirstSettings> {
    let invited = Invited::by(&ask::<PathBuf>("Where is the site's invitation?", None)?, None)?;
    say(format_args!(
        "It is for \"{}\", of the issuer {}.",
        invited.site.certificate().name,
        invited.site.issuer()
    ))?;
    let listen: SocketAddr = ask("Where should it listen for the VMs' users?", Some(USUAL_LISTEN))?;
    let own_name = format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), listen.port());
    let address = ask("At which HOST:PORT do they reach that?", Some(&own_name))?;
    let usual = Offer::of_this_machine();
    let cpus = ask("How many CPUs may the VMs have together?", Some(&usual.cpus.to_string()))?;
    let mebibytes: u32 = ask("How many MiB of memory?", Some(&(usual.memory >> 20).to_string()))?;
    Ok(FirstSettings {
        invited,
        listen,
        address: Some(address),
        offer: Offer { cpus, memory: u64::from(mebibytes) << 20 },
        idle_after: parse_span(USUAL_IDLE_AFTER)?,
        mirror: None,
        accelerator: Accelerator::Auto,
        monitor: ask_to_listen("Should it serve /health and /metrics?", USUAL_MONITOR)?,
    })
}

/// It can be put right while the certificate is being signed.
fn warn_of_what_is_missing() {
    if let Err(failure) = crate::tools().and_then(|tools| tools.try_out()) {
        note(format_args!("It cannot run VMs yet: {failure}."));
    }
}
