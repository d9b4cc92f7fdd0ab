//! A VM host's report of each second, and the orders that answer it.

use std::sync::Arc;

use axum::extract::State;
use rusqlite::{Connection, Transaction};
use strongroom_api::vm::host::{HostOrders, HostReport, MAX_RUNS_ON_HOST, RunOrder, RunPhase, SeatOrder};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Reason, Result, text};
use strongroom_daemon::{Json, Reply, blocking};
use strongroom_keys::{Signed, Verified};
use strongroom_policy::records::HostState;
use strongroom_policy::{Caller, EnterVm};

use super::call::Call;
use crate::actions;
use crate::hosts::{Hosts, certificate_of};
use crate::registry::runs::{self, Phase, RunRow};
use crate::registry::vms;

const MAX_ADDRESS_BYTES: usize = 300;
const MAX_CAUSE_CHARACTERS: usize = 400;

/// What a report changes of one run.
enum Step {
    Advance(Phase),
    /// The host has begun that by itself, and gives the cause at the end.
    Stop,
    End(String),
    Unseat(AccountName, String),
}

/// A report that changes nothing is neither recorded nor written.
pub(super) async fn report(
    call: Call,
    State(hosts): State<Arc<Hosts>>,
    Json(signed): Json<Signed<HostReport>>,
) -> Reply<Json<HostOrders>> {
    blocking(move || {
        let report = authentic(&call, &signed).inspect_err(|failure| {
            call.recorder().record_rationed(call.peer, Event::now(actions::HOST_REPORT).ended_by(failure));
        })?;
        let (challenge, is_fresh) = hosts.hear(&report);
        let site = call.site().bundle().clone();
        if !is_fresh {
            return Ok(Json(HostOrders { challenge, site, runs: None }));
        }
        call.limits().host_reports.admit(&report.host)?;
        if !call.registry().read(|db| steps(&call, db, &report))?.is_empty() {
            call.recorder().write(|db| take(db, steps(&call, db, &report)?))?;
        }
        let runs = call.registry().read(|db| orders(db, &hosts, &report))?;
        Ok(Json(HostOrders { challenge, site, runs: Some(runs) }))
    })
    .await
}

/// A stranger gets the same refusal as a host that is refused.
fn authentic(call: &Call, signed: &Signed<HostReport>) -> Result<Verified<HostReport>> {
    let (name, directory) = (signed.unverified()?.host, call.registry().directory());
    let refusal = || {
        Reason::HostRefused
            .because(format!("no admin has added the VM host {name} with that key, or it is refused"))
    };
    let host = directory.host(&name).filter(|host| host.state != HostState::Refused).ok_or_else(refusal)?;
    let key = certificate_of(host)?.unverified()?.identity.signing_key;
    let report = signed.verify(call.site().id(), &key).map_err(|_| refusal())?;
    if report.address.len() > MAX_ADDRESS_BYTES || report.runs.len() > 2 * MAX_RUNS_ON_HOST {
        return Err(FailureKind::Invalid.because("the report has too many runs, or too long an address"));
    }
    Ok(report)
}

fn steps(call: &Call, db: &Connection, report: &HostReport) -> Result<Vec<(RunRow, Step)>> {
    let mut steps = Vec::new();
    for run in runs::on_host(db, &report.host)? {
        let said = report.runs.iter().find(|said| said.run == run.id).map(|said| &said.phase);
        let ended = |cause: &str| {
            let asked = run.stop.as_deref().filter(|asked| !asked.is_empty());
            let cause: String = asked.unwrap_or(cause).chars().take(MAX_CAUSE_CHARACTERS).collect();
            Some(Step::End(text::inert(&cause).to_string()))
        };
        let step = match said {
            Some(RunPhase::Ended(cause)) => ended(cause),
            None if run.phase > Phase::Placed || run.stop.is_some() => ended("its host was restarted"),
            Some(RunPhase::Booting) if run.phase < Phase::Booting => Some(Step::Advance(Phase::Booting)),
            Some(RunPhase::Ready) if run.phase < Phase::Ready => Some(Step::Advance(Phase::Ready)),
            Some(RunPhase::Stopping) if run.stop.is_none() => Some(Step::Stop),
            _ => None,
        };
        for (_, account) in runs::seats(db, run.id)? {
            // The second factor was asked for when they entered.
            let user = Caller { name: account.clone(), second_factor: true };
            if let Err(refusal) = call.authorize(&user, EnterVm(run.vm.clone())) {
                steps.push((run.clone(), Step::Unseat(account, refusal.to_string())));
            }
        }
        steps.extend(step.map(|step| (run, step)));
    }
    Ok(steps)
}

fn take(db: &Transaction, steps: Vec<(RunRow, Step)>) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    for (run, step) in steps {
        match step {
            Step::Advance(phase) => runs::advance(db, run.id, phase)?,
            Step::Stop => runs::ask_to_stop(db, run.id, "")?,
            Step::End(cause) => events.push(runs::end(db, &run, &cause)?),
            Step::Unseat(account, cause) => events.push(runs::unseat(db, &run, &account, &cause)?),
        }
    }
    Ok(events)
}

fn orders(db: &Connection, hosts: &Hosts, report: &HostReport) -> Result<Vec<RunOrder>> {
    let order = |run: RunRow| {
        let seat = |(id, account)| SeatOrder { id, account, tickets: hosts.tickets_of(id) };
        Ok(RunOrder {
            run: run.id,
            image: Signed::from_json(run.image.as_bytes())?,
            cpus: run.amount.cpus,
            memory: run.amount.memory,
            list: vms::get(db, &run.vm)?.list,
            seats: runs::seats(db, run.id)?.into_iter().map(seat).collect(),
            vm: run.vm,
        })
    };
    runs::on_host(db, &report.host)?.into_iter().filter(|run| run.stop.is_none()).map(order).collect()
}
