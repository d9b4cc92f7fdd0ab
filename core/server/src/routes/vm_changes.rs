//! What an admin action does to VMs and hosts, beyond the directory.

use rusqlite::Transaction;
use strongroom_api::Effect;
use strongroom_api::vm::VmState;
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, HostName, Reason, Result};
use strongroom_keys::{HostCertificate, Signed, Site};
use strongroom_policy::records::HostState;
use strongroom_policy::{Change, Difference, Directory};

use crate::actions;
use crate::hosts::{Hosts, certificate_of};
use crate::registry::{delegations, runs, vms};

/// Refuses what the rules cannot judge, since they know neither keys nor runs.
pub(super) fn check(db: &Transaction, site: &Site, hosts: &Hosts, change: &Change) -> Result<()> {
    let misnamed =
        |name: &str| Err(FailureKind::Invalid.because(format!("the site key has signed it as {name}")));
    match change {
        Change::AddHost { host, certificate } => {
            let certified = site.verify_host(&Signed::from_json(certificate.as_bytes())?)?;
            if certified.name == *host { Ok(()) } else { misnamed(certified.name.as_str()) }
        }
        Change::PublishImage { image, certificate } => {
            let signed = site.verify_image(&Signed::from_json(certificate.as_bytes())?)?;
            if signed.name == *image { Ok(()) } else { misnamed(signed.name.as_str()) }
        }
        Change::DeleteVm { vm } if runs::of_vm(db, vm)?.is_some_and(|run| !hosts.is_lost(&run.host)) => {
            Err(Reason::VmRunning.because(format!("{vm} is running; stop it first")))
        }
        Change::DeleteHost { host } if !hosts.is_lost(host) && !runs::on_host(db, host)?.is_empty() => {
            Err(Reason::VmRunning
                .because(format!("{host} still runs VMs; drain it and stop them, or refuse it")))
        }
        _ => Ok(()),
    }
}

/// The VMs that the changes stop, which no edit of the directory shows.
pub(super) fn effects(db: &Transaction, hosts: &Hosts, changes: &[Change]) -> Result<Vec<Effect>> {
    let mut effects = Vec::new();
    for (position, change) in changes.iter().enumerate() {
        let (ended, is_at_once) = match change {
            Change::StopVm { vm } => (Vec::from_iter(runs::of_vm(db, vm)?), false),
            Change::SetHostState { host, state: HostState::Refused } | Change::DeleteHost { host } => {
                (runs::on_host(db, host)?, true)
            }
            _ => continue,
        };
        for run in ended {
            let before = hosts.state_of(Some(&run));
            let after =
                if is_at_once || before == VmState::Lost { VmState::Stopped } else { VmState::Stopping };
            if before != after {
                effects
                    .push(Effect { position, difference: Difference::of_vm_state(&run.vm, &before, &after) });
            }
        }
    }
    Ok(effects)
}

/// `before` is the directory as the action found it.
pub(super) fn carry_out(
    db: &Transaction,
    hosts: &Hosts,
    before: &Directory,
    author: &AccountName,
    change: &Change,
) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    match change {
        Change::StopVm { vm } | Change::DeleteVm { vm } => {
            if let Some(run) = runs::of_vm(db, vm)? {
                let cause = format!("{author} stopped it");
                runs::ask_to_stop(db, run.id, &cause)?;
                events.push(run.describe(Event::now(actions::RUN_STOP)));
                if hosts.is_lost(&run.host) {
                    events.push(runs::end(db, &run, &cause)?);
                }
            }
            if matches!(change, Change::DeleteVm { .. }) {
                vms::remove(db, vm)?;
            }
        }
        Change::SetHostState { host, state: HostState::Refused } | Change::DeleteHost { host } => {
            events = distrust(db, host)?;
        }
        Change::AddHost { host, certificate } => {
            let new = Signed::<HostCertificate>::from_json(certificate.as_bytes())?.unverified()?;
            let old = before.host(host).map(|known| certificate_of(known)?.unverified()).transpose()?;
            if old.is_some_and(|old| old.identity != new.identity) {
                events = distrust(db, host)?;
            }
        }
        _ => {}
    }
    Ok(events)
}

/// Ends the host's runs, and revokes their delegations, so that each of those vaults gets a new epoch.
fn distrust(db: &Transaction, host: &HostName) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for run in runs::on_host(db, host)? {
        events.extend(delegations::revoke_all(db, &delegations::of_run(db, run.id)?, "host-refused")?);
        events.push(runs::end(db, &run, "an admin refused its host")?);
    }
    Ok(events)
}
