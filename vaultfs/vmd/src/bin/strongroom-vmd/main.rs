//! A VM host's command line. It alone parses arguments, prints and handles signals.

mod image;
mod setup;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::{Context, Result};
use strongroom_daemon::{Shutdown, start_logging};
use strongroom_keys::SiteBundle;
use strongroom_local::versioned::Format;
use strongroom_terminal::process::{self, say};
use strongroom_vmd::{Folder, PACKAGED_FOLDER, Tools};

/// Runs Strongroom's virtual machines on this host
#[derive(Parser)]
#[command(name = "strongroom-vmd", version)]
enum Command {
    /// Set the host up, by questions; run it again to go on
    Setup {
        /// The host's folder
        #[arg(default_value = PACKAGED_FOLDER)]
        folder: PathBuf,
    },
    /// Make the host's folder, with its key and its config
    Init {
        /// The folder to make
        folder: PathBuf,
        #[command(flatten)]
        settings: Box<setup::InitOptions>,
    },
    /// Take the certificate from `strongroom-ceremony site certify-host`
    Certify {
        /// The host's folder
        folder: PathBuf,
        /// The certificate
        file: PathBuf,
        /// The site's new site.json, if its key has been replaced
        #[arg(long, value_name = "FILE")]
        site: Option<PathBuf>,
    },
    /// Run in the foreground until SIGTERM or SIGINT, which stops every VM
    Serve {
        /// The host's folder
        folder: PathBuf,
    },
    /// Build the systems that VMs boot, and keep them on this host
    #[command(subcommand)]
    Image(image::Command),
}

fn main() -> ExitCode {
    let command = strongroom_terminal::manual::parse();
    // Every process of a VM inherits this. A crash collector that ignores the limit on dumps then gets no memory.
    // It cannot be written once this process is undumpable.
    let filtered = std::fs::write("/proc/self/coredump_filter", "0");
    process::run("strongroom-vmd", || match command {
        Command::Setup { folder } => setup::guide(&Folder::at(&folder)?),
        Command::Init { folder, settings } => setup::init(&Folder::at(&folder)?, *settings),
        Command::Certify { folder, file, site } => certify(&Folder::at(&folder)?, &file, site.as_deref()),
        Command::Serve { folder } => {
            filtered.context(|| "cannot keep memory out of core dumps")?;
            start_logging();
            // A run whose task had died would keep its users in.
            process::abort_on_panic();
            strongroom_vmd::serve(&Folder::at(&folder)?, tools()?, Shutdown::on_signal())
        }
        Command::Image(command) => command.run(),
    })
}

fn tools() -> Result<Tools> {
    let own = std::env::current_exe()?;
    Tools::find(own.parent().unwrap_or(&own))
}

fn certify(folder: &Folder, file: &Path, site: Option<&Path>) -> Result<()> {
    let name = folder.certify(file, site.map(SiteBundle::load).transpose()?.as_ref())?;
    say(format_args!("This is the VM host {name}."))
}
