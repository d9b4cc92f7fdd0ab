//! `strongroom vm show`.

use serde_json::json;
use strongroom_api::vm::VmState;
use strongroom_common::{AccountName, Result};
use strongroom_researcher::Vm;
use strongroom_terminal::process::{note, say, say_json};

pub(super) fn print(vm: &Vm, json: bool) -> Result<()> {
    let Vm { list, state, host, last_stop, drives_until, unsaved_on, .. } = vm;
    let standing = |user: &AccountName| match list.managers.contains(user) {
        _ if *user == list.vm.owner => "owner",
        true => "manager",
        false => "user",
    };
    vm.warnings().into_iter().for_each(note);
    if json {
        let users = list.users.iter().map(
            |(user, keys)| json!({ "account": user, "standing": standing(user), "words": keys.words() }),
        );
        let drives = list
            .drives
            .iter()
            .map(|(folder, drive)| json!({ "folder": folder, "vault": drive.vault, "write": drive.write }));
        return say_json(&json!({
            "name": list.vm, "state": state, "project": list.project, "host": host, "last_stop": last_stop,
            "drives_until": drives_until, "unsaved_on": unsaved_on, "users": Vec::from_iter(users), "drives": Vec::from_iter(drives),
        }));
    }
    match (host, last_stop.as_ref().filter(|_| *state == VmState::Stopped)) {
        (Some(host), _) => say(format_args!("{} is {state} on {host}.", list.vm)),
        (_, Some(cause)) => say(format_args!("{} is {state}: {cause}.", list.vm)),
        _ => say(format_args!("{} is {state}.", list.vm)),
    }?;
    list.project.iter().try_for_each(|project| say(format_args!("It is tagged {project}.")))?;
    for (folder, drive) in &list.drives {
        say(format_args!(
            "drive    /vaults/{folder} is {}{}",
            drive.vault,
            if drive.write { "" } else { ", read-only" }
        ))?;
    }
    list.users
        .iter()
        .try_for_each(|(user, keys)| say(format_args!("{:<8} {user:<16} {}", standing(user), keys.words())))
}
