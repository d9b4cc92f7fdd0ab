//! `strongroom-admin host`, `image`, `size` and `vm`.

use std::path::PathBuf;

use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{FullVmName, HostName, ImageName, Result, SizeName, size};
use strongroom_keys::Signed;
use strongroom_policy::Change;
use strongroom_policy::records::HostState;

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum HostCommand {
    /// List the hosts, with their room and whether they answer
    List(ListOptions),
    /// Add a host, or give one its new certificate; if that has other keys, its VMs end at once
    Add {
        /// From `strongroom-ceremony site certify-host`
        #[arg(value_name = "CERTIFICATE_FILE")]
        certificate: PathBuf,
    },
    /// Give a host no more VMs; those that it has go on
    Drain { host: HostName },
    /// Put a host that was drained or refused back in service
    Resume { host: HostName },
    /// Stop trusting a host: its VMs end at once, and their delegations are revoked
    Refuse { host: HostName },
    /// Delete a host that runs no VMs
    Delete { host: HostName },
}

impl HostCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let set_state = |host, state| cli.change(Change::SetHostState { host, state });
        match self {
            Self::List(options) => cli.list(Listed::Hosts, options),
            Self::Add { certificate } => cli.carry_out(cli.admin.prepare_host(&Signed::load(&certificate)?)?),
            Self::Drain { host } => set_state(host, HostState::Draining),
            Self::Resume { host } => set_state(host, HostState::Active),
            Self::Refuse { host } => set_state(host, HostState::Refused),
            Self::Delete { host } => cli.change(Change::DeleteHost { host }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum ImageCommand {
    /// List the images
    List(ListOptions),
    /// Offer an image, in place of any of that name; VMs get it when they next start
    Publish {
        /// From `strongroom-ceremony site sign-image`
        #[arg(value_name = "CERTIFICATE_FILE")]
        certificate: PathBuf,
    },
    /// Let no VM start with an image; those that are running go on
    Retire { image: ImageName },
}

impl ImageCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Images, options),
            Self::Publish { certificate } => {
                cli.carry_out(cli.admin.prepare_image(&Signed::load(&certificate)?)?)
            }
            Self::Retire { image } => cli.change(Change::RetireImage { image }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum SizeCommand {
    /// List the sizes
    List(ListOptions),
    /// Make a size, or change it; VMs get that when they next start
    Define {
        size: SizeName,
        /// How many CPUs
        #[arg(long, value_name = "N")]
        cpus: u64,
        /// Such as 8GiB
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        memory: u64,
    },
    /// Delete a size that no VM has
    Delete { size: SizeName },
}

impl SizeCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Sizes, options),
            Self::Define { size, cpus, memory } => cli.change(Change::DefineSize { size, cpus, memory }),
            Self::Delete { size } => cli.change(Change::DeleteSize { size }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum VmCommand {
    /// List the VMs within your reach, with what their drives store
    List(ListOptions),
    /// List the CPUs, memory and running VMs that teams and members may have, and what they use
    Quotas(ListOptions),
    /// Tell a VM to shut down; its drives are saved
    Stop(Named),
    /// Give a VM another size, from its next start on
    Resize {
        #[command(flatten)]
        named: Named,
        size: SizeName,
    },
    /// Delete a VM that is stopped; no vault is deleted
    Delete(Named),
}

#[derive(clap::Args)]
pub(crate) struct Named {
    #[arg(value_name = "OWNER/NAME")]
    vm: FullVmName,
}

impl VmCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Vms, options),
            Self::Quotas(options) => cli.list(Listed::Compute, options),
            Self::Stop(Named { vm }) => cli.change(Change::StopVm { vm }),
            Self::Resize { named: Named { vm }, size } => cli.change(Change::ResizeVm { vm, size }),
            Self::Delete(Named { vm }) => cli.change(Change::DeleteVm { vm }),
        }
    }
}
