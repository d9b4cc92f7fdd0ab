//! The Strongroom folders of the drives' mounts. They hold public keys, the newest commit seen, and ciphertext
//! that could not be sent yet.

use std::path::Path;

use strongroom_client::{Home, Invited, Profile};
use strongroom_common::{AccountName, FullVmName, Hash, Result};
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
    // Two mounts from one folder cannot write the same vault, and a recovered account has new keys.
    let name =
        format!("{}+{}+{:.16}", vm.owner, vm.name, Hash::of(keys.fingerprint().as_bytes()).to_string());
    let home = Home::at(accounts.join(account.as_str()).join(name))?;
    files::create_private_folder(home.path())?;
    keys.replace(&home.public_keys_file())?;
    home.save_profile(&Profile { memory: Some(memory), ..services.profile(account.clone()) })?;
    Ok(home)
}
