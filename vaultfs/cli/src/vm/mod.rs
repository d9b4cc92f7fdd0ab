//! `strongroom vm`.

mod exec;
mod portal;
mod show;

use strongroom_api::Listed;
use strongroom_api::vm::VmChoices;
use strongroom_commands::ListOptions;
use strongroom_common::{
    AccountName, ImageName, ProjectName, Result, SizeName, TeamName, VaultName, VaultRef, VmName, VmRef,
};
use strongroom_researcher::{Researcher, VmRequest};
use strongroom_terminal::process::{note, say};
use strongroom_terminal::question;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a VM, with no drive and with you as its only user
    Create {
        /// Its name among yours
        name: VmName,
        /// Tag it, so that it can have that project's vaults as drives, and only its members enter it
        #[arg(long)]
        project: Option<ProjectName>,
        /// The team whose CPUs and memory it uses
        #[arg(long)]
        team: Option<TeamName>,
        /// One of `vm images`; otherwise base
        #[arg(long)]
        image: Option<ImageName>,
        /// One of `vm sizes`; otherwise the smallest
        #[arg(long)]
        size: Option<SizeName>,
    },
    /// Make a vault a drive, at /vaults/VAULT in the VM
    Attach {
        #[command(flatten)]
        vm: Named,
        /// One of yours, a group or a shared copy
        vault: VaultRef,
        /// Let nobody change it from this VM
        #[arg(long)]
        read_only: bool,
        /// Show it at /vaults/FOLDER instead
        #[arg(long = "as", value_name = "FOLDER")]
        folder: Option<VaultName>,
    },
    /// Save a drive and take it away; the vault stays
    Detach {
        #[command(flatten)]
        vm: Named,
        /// The vault, or its folder in /vaults
        vault: VaultRef,
    },
    /// Start a VM, and return when it is ready
    Start(Named),
    /// Shut a VM down, and return when its drives are saved
    Stop(Named),
    /// Open the VM's desktop in your browser, until Ctrl-C; the desktop goes on afterwards
    Screen(portal::Screen),
    /// Log in to the VM in this terminal
    Shell(Named),
    /// Run a command in the VM, with this command's input, output and exit code
    Exec {
        #[command(flatten)]
        vm: Named,
        /// The program and its arguments
        #[arg(last = true, required = true)]
        command: Vec<String>,
    },
    /// Offer one of the VM's ports on this computer, such as Jupyter's, until Ctrl-C
    Forward(portal::Forward),
    /// List the VMs that you are a user of
    List(Listing),
    /// Show a VM's state, drives and users
    Show {
        #[command(flatten)]
        vm: Named,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Let a colleague into a VM, where they see the drives that they have keys to
    AddUser {
        #[command(flatten)]
        vm: Named,
        /// Their account
        user: AccountName,
        /// Let them stop it and change its users too
        #[arg(long)]
        manager: bool,
        /// Refuse unless their key has these words, which they read to you from `strongroom status`
        #[arg(long)]
        words: Option<String>,
    },
    /// Shut a user out of a VM, and end their programs there
    RemoveUser {
        #[command(flatten)]
        vm: Named,
        /// Their account
        user: AccountName,
    },
    /// Give a VM another size or image, from its next start on
    #[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
    Change {
        #[command(flatten)]
        vm: Named,
        /// One of `vm sizes`
        #[arg(long, group = "what")]
        size: Option<SizeName>,
        /// One of `vm images`
        #[arg(long, group = "what")]
        image: Option<ImageName>,
    },
    /// Stop a VM and forget it; no vault is deleted
    Delete {
        #[command(flatten)]
        vm: Named,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// List the systems that a VM can boot
    Images(Listing),
    /// List the sizes that a VM can have
    Sizes(Listing),
    /// Show the CPUs, memory and running VMs that your teams have, and use
    Quota(Listing),
}

#[derive(clap::Args)]
pub(crate) struct Named {
    /// One of yours, or OWNER/NAME
    name: VmRef,
}

#[derive(clap::Args)]
pub(crate) struct Listing {
    #[command(flatten)]
    options: ListOptions,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher) -> Result<()> {
        let list = |listed, Listing { options, json }| {
            options.print_from(json, |query| researcher.list(listed, &query))
        };
        let change = |vm: &VmRef, request| researcher.prepare_vm_change(vm, request)?.approve();
        match self {
            Self::Create { name, project, team, image, size } => {
                researcher.create_vm(&name, project, VmChoices { team, image, size })?;
                say(format_args!(
                    "Made the VM {name}. `strongroom vm attach {name} VAULT` gives it a drive, and `strongroom vm start {name}` starts it."
                ))
            }
            Self::Attach { vm: Named { name }, vault, read_only, folder } => {
                let place = folder.clone().unwrap_or_else(|| vault.name.clone());
                change(&name, VmRequest::Attach { vault: vault.clone(), folder, write: !read_only })?;
                researcher.refresh_vm_drives(&name)?;
                say(format_args!("{vault} is at /vaults/{place} in {name}."))
            }
            Self::Detach { vm: Named { name }, vault } => {
                change(&name, VmRequest::Detach(vault.clone()))?;
                say(format_args!("{vault} is no longer a drive of {name}."))
            }
            Self::Start(Named { name }) => {
                researcher.start_vm(&name)?;
                say(format_args!(
                    "{name} is running. `strongroom vm screen {name}` or `strongroom vm shell {name}` leads in."
                ))
            }
            Self::Stop(Named { name }) => {
                researcher.stop_vm(&name).and_then(|()| say(format_args!("{name} has stopped.")))
            }
            Self::Screen(screen) => screen.run(researcher),
            Self::Shell(Named { name }) => exec::run(researcher, &name, Vec::new()),
            Self::Exec { vm: Named { name }, command } => exec::run(researcher, &name, command),
            Self::Forward(forward) => forward.run(researcher),
            Self::List(listing) => {
                list(Listed::Vms, listing)?;
                researcher.vm_warnings().map(|warnings| warnings.into_iter().for_each(note))
            }
            Self::Show { vm: Named { name }, json } => show::print(&researcher.vm(&name)?, json),
            Self::AddUser { vm: Named { name }, user, manager, words } => {
                let prepared = researcher
                    .prepare_vm_change(&name, VmRequest::Admit { account: user.clone(), manager, words })?;
                let full = prepared.proposal().vm.clone();
                prepared.approve()?;
                say(format_args!(
                    "{user} can enter it as {full}. If it was started with you as its only user, restart it first."
                ))
            }
            Self::RemoveUser { vm: Named { name }, user } => {
                change(&name, VmRequest::Remove(user.clone()))?;
                say(format_args!("{user} is no longer a user of {name}."))
            }
            Self::Change { vm: Named { name }, size, image } => {
                researcher.configure_vm(&name, size, image)?;
                say(format_args!("{name} has that from its next start on."))
            }
            Self::Delete { vm: Named { name }, yes } => {
                if !yes {
                    question::confirm(
                        &format!("Delete the VM {name}, and end whatever runs in it?"),
                        "nothing was deleted",
                    )?;
                }
                researcher.delete_vm(&name)?;
                say(format_args!("Deleted {name}. Its vaults are as they were."))
            }
            Self::Images(listing) => list(Listed::Images, listing),
            Self::Sizes(listing) => list(Listed::Sizes, listing),
            Self::Quota(listing) => list(Listed::Compute, listing),
        }
    }
}
