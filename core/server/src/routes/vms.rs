//! What a VM's users ask: to keep its list, to start it, and to enter it.

use std::sync::Arc;

use axum::extract::State;
use rusqlite::Transaction;
use strongroom_api::vm::{Admission, FoundVm, Registered, VmChoices, VmListChange, VmState, Way};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, FullVmName, Reason, Result, Timestamp, VmName};
use strongroom_daemon::{Json, Path, Reply, blocking};
use strongroom_keys::Signed;
use strongroom_policy::records::Vm;
use strongroom_policy::{Caller, EnterVm, FindVm, KeepVmList, StartVm, vm_home};
use strongroom_vault_format::SoundVmList;

use super::call::Call;
use super::signed::CLOCK_ALLOWANCE;
use crate::hosts::{Hosts, certificate_of};
use crate::recorder::AuditEntry;
use crate::registry::{accounts, delegations, runs, vms};
use crate::{actions, differences};

type InPath = Path<(AccountName, VmName)>;

fn named(Path((owner, name)): InPath) -> FullVmName {
    FullVmName { owner, name }
}

/// The logged-in account, within its rate.
fn asker(call: &Call, db: &Transaction, entry: &mut AuditEntry, vm: &FullVmName) -> Result<Caller> {
    entry.note(|event| event.on(vm));
    let caller = call.caller(db, entry)?;
    call.limits().admin_requests.admit(&caller.name).map(|()| caller)
}

/// It is asked again and again while a VM starts or stops, so only a refusal is recorded.
pub(super) async fn find(call: Call, State(hosts): State<Arc<Hosts>>, path: InPath) -> Reply<Json<FoundVm>> {
    let (name, caller) = (named(path), call.logged_in(actions::VM_FIND).await?);
    blocking(move || {
        let vm = call.authorize(&caller, FindVm(name.clone())).map_err(|failure| {
            call.recorder().refuse(
                call.peer,
                Event::now(actions::VM_FIND).by(&caller.name).on(&name),
                failure,
            )
        })?;
        call.registry().read(|db| {
            let (row, run) = (vms::get(db, &name)?, runs::of_vm(db, &name)?);
            let drives_until =
                run.as_ref().map_or(Ok(None), |run| runs::drives_until(db, run.id, &caller.name))?;
            let Vm { users, managers, drives, .. } = vm.into_inner();
            Ok(Json(FoundVm {
                list: row.list,
                registered: Registered { users, managers, drives },
                state: hosts.state_of(run.as_ref()),
                host: run.map(|run| run.host),
                last_stop: row.last_stop,
                drives_until,
                unsaved_on: hosts.keeper_of_unsaved(&name),
            }))
        })
    })
    .await
}

pub(super) async fn keep_list(call: Call, path: InPath, Json(change): Json<VmListChange>) -> Reply<Json<()>> {
    call.audited(actions::VM_LIST, move |call, db, entry| {
        let name = named(path);
        let caller = asker(call, db, entry, &name)?;
        let VmListChange { list: signed, replaces, choices: VmChoices { team, image, size } } = change;
        // First, so that a stranger learns nothing from the refusal.
        if replaces.is_some() || name.owner != caller.name {
            call.authorize(&caller, FindVm(name.clone()))?;
        }
        let (before, owner) = (vms::find(db, &name)?, accounts::keys(db, &name.owner)?);
        let by_manager = signed.by_manager.as_ref().map(Signed::to_json);
        entry
            .note(|event| event.with_long("signed", by_manager.unwrap_or_else(|| signed.by_owner.to_json())));
        let list = entry.authentic(signed.verify(call.site().id(), &name, &owner.signing_key))?;
        let permit = call.authorize(
            &caller,
            KeepVmList {
                vm: name.clone(),
                project: list.project.clone(),
                users: list.users.keys().cloned().collect(),
                managers: list.managers.clone(),
                drives: list.drives.values().map(|drive| drive.vault.clone()).collect(),
                new: replaces.is_none().then_some((team, image, size)),
            },
        )?;
        let is_under_the_last =
            before.as_ref().is_some_and(|row| row.list.by_owner.digest() == signed.by_owner.digest());
        let was_recovered =
            before.as_ref().is_some_and(|row| row.list.claimed_owner().is_ok_and(|old| old != owner));
        if before.map(|row| row.serial) != replaces
            || replaces >= Some(list.serial)
            || signed.by_manager.is_some() && !is_under_the_last
        {
            return Err(FailureKind::Conflict.because("the VM's list has changed meanwhile; try again"));
        }
        // A list from the far future would block every later one.
        if *list.signer() != caller.name || list.serial > Timestamp::now().plus(CLOCK_ALLOWANCE) {
            return Err(FailureKind::Invalid
                .because("the list is signed by someone else, or by a clock that is ahead"));
        }
        call.registry().amend(db, &permit)?;
        vms::keep(db, &permit, &list)?;
        end_detached_drives(db, &list)?;
        // Its host keeps to one owner's key, and whoever had the lost one may have been root there.
        if let Some(run) = runs::of_vm(db, &name)?.filter(|_| was_recovered) {
            runs::ask_to_stop(db, run.id, "its owner's key was recovered")?;
        }
        entry
            .consequences
            .extend(differences::of_all(db, &permit)?.into_iter().map(|event| event.by(&caller.name)));
        Ok(())
    })
    .await
}

fn end_detached_drives(db: &Transaction, list: &SoundVmList) -> Result<()> {
    let Some(run) = runs::of_vm(db, &list.vm)? else { return Ok(()) };
    let home = vm_home(list.project.as_ref());
    for row in delegations::of_run(db, run.id)? {
        let vault = &row.vault.name;
        let is_home = vault.owner == row.account && home.as_ref() == Some(&vault.name);
        if !is_home
            && !list.drives.values().any(|drive| drive.vault == *vault && (drive.write || !row.writes))
        {
            delegations::cut_short(db, row.id, runs::DETACH_GRACE)?;
        }
    }
    Ok(())
}

/// One that is starting or running already is left as it is.
pub(super) async fn start(call: Call, State(hosts): State<Arc<Hosts>>, path: InPath) -> Reply<Json<()>> {
    hosts.await_first_reports(&call.registry().directory()).await;
    call.audited(actions::RUN_START, move |call, db, entry| {
        let name = named(path);
        let caller = asker(call, db, entry, &name)?;
        call.authorize(&caller, EnterVm(name.clone()))?;
        if let Some(run) = runs::of_vm(db, &name)? {
            match hosts.state_of(Some(&run)) {
                VmState::Lost => entry.consequences.push(runs::end(db, &run, "its host fell silent")?),
                VmState::Stopping => {
                    return Err(
                        Reason::VmRunning.because(format!("{name} is still stopping; try again in a moment"))
                    );
                }
                _ => {
                    entry.note(|event| run.describe(event).with("already", true));
                    return Ok(());
                }
            }
        }
        let all = runs::all(db)?;
        let counted = all.iter().filter(|run| !hosts.is_lost(&run.host));
        let running: Vec<_> = counted.map(|run| (run.vm.clone(), run.amount)).collect();
        let permit = call.authorize(&caller, StartVm { vm: &name, running: &running })?;
        let image = call.site().verify_image(&Signed::from_json(permit.image.certificate.as_bytes())?)?;
        let host =
            hosts.choose(call.site(), &call.registry().directory(), &all, &name, image.hash, permit.size)?;
        let run = runs::place(db, &permit, &name, &host)?;
        entry.note(|event| {
            let event = run.describe(event).with("image", image.hash).with("team", &permit.team);
            event.with("cpus", permit.size.cpus).with("memory", permit.size.memory)
        });
        Ok(())
    })
    .await
}

pub(super) async fn admit(
    call: Call,
    State(hosts): State<Arc<Hosts>>,
    path: InPath,
    Json(way): Json<Way>,
) -> Reply<Json<Admission>> {
    hosts.await_first_reports(&call.registry().directory()).await;
    call.audited(actions::RUN_ENTER, move |call, db, entry| {
        let name = named(path);
        entry.note(|event| event.with("way", way));
        let caller = asker(call, db, entry, &name)?;
        let permit = call.authorize(&caller, EnterVm(name.clone()))?;
        let (run, directory) = (runs::of_vm(db, &name)?, call.registry().directory());
        let state = hosts.state_of(run.as_ref());
        let run = run.filter(|_| state == VmState::Running).ok_or_else(|| {
            Reason::VmStopped
                .because(format!("{name} is {state}; `strongroom vm start {name}` returns when it is ready"))
        })?;
        entry.note(|event| run.describe(event));
        let (Some(host), Some(report)) = (directory.host(&run.host), hosts.report_of(&run.host)) else {
            return Err(FailureKind::Unavailable.because(format!("the host of {name} has not reported yet")));
        };
        Ok(Admission {
            run: run.id,
            ticket: hosts.issue_ticket(runs::seat(db, &permit, run.id, &caller.name)?, way),
            host: certificate_of(host)?,
            site: call.site().bundle().clone(),
            address: report.address,
        })
    })
    .await
}
