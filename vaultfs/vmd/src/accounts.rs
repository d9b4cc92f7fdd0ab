//! The Strongroom folders of the drives' mounts. They hold public keys, the newest commit seen, and ciphertext
//! that could not be sent yet.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use strongroom_client::{Home, Invited, Profile};
use strongroom_common::{AccountName, FullVmName, Result};
use strongroom_keys::PublicIdentity;
use strongroom_local::files;
use strongroom_local::versioned::Format;

/// Makes the folder in which `account` mounts the drives of `vm`, and pins their keys and the site there.
///
/// A mount refuses a delegation that other keys have signed, and keeps to this host's addresses for the services.
pub(crate) fn prepare(
    accounts: &Path,
    (vm, account, keys): (&FullVmName, &AccountName, &PublicIdentity),
    services: Invited,
    memory: u64,
) -> Result<Home> {
    // Two mounts from one folder cannot write the same vault.
    let home = Home::at(accounts.join(account.as_str()).join(format!("{}+{}", vm.owner, vm.name)))?;
    files::create_private_folder(home.path())?;
    keys.replace(&home.public_keys_file())?;
    home.save_profile(&Profile { memory: Some(memory), ..services.profile(account.clone()) })?;
    Ok(home)
}

/// The VMs for which some account has a local journal here.
pub(crate) fn with_unsaved_changes(accounts: &Path) -> BTreeSet<FullVmName> {
    let within =
        |folder: PathBuf| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let homes = within(accounts.to_owned()).flat_map(within);
    let keeping = homes.filter(|home| within(home.join(Home::LOCAL_JOURNALS)).next().is_some());
    keeping.filter_map(|home| home.file_name()?.to_str()?.replacen('+', "/", 1).parse().ok()).collect()
}
