//! The listings of VMs, and of what they run on and with.

use std::collections::BTreeMap;

use strongroom_api::{Listing, ListingQuery};
use strongroom_common::{AccountName, ProjectName, Result, TeamName};
use strongroom_keys::{ImageCertificate, Signed};
use strongroom_policy::View;
use strongroom_policy::records::Compute;

use super::Sources;
use super::table::Table;
use crate::hosts::{certificate_of, is_certified};
use crate::registry::runs::{self, RunRow};

/// Those that count against quotas.
fn live_runs(Sources { registry, hosts, .. }: &Sources) -> Result<Vec<RunRow>> {
    Ok(registry.read(runs::all)?.into_iter().filter(|run| !hosts.is_lost(&run.host)).collect())
}

pub(super) fn vms(sources: &Sources, query: &ListingQuery) -> Result<Listing> {
    let Sources { view, hosts, quotas, .. } = *sources;
    let runs: BTreeMap<_, _> =
        sources.registry.read(runs::all)?.into_iter().map(|run| (run.vm.clone(), run)).collect();
    let sizes: BTreeMap<_, _> = view.sizes().collect();
    let mut closing = BTreeMap::new();
    for (name, _) in view.vms().filter(|(_, vm)| vm.users.contains(sources.caller)) {
        let until = |run: &RunRow| sources.registry.read(|db| runs::drives_until(db, run.id, sources.caller));
        closing.insert(name, runs.get(name).map(until).transpose()?.flatten());
    }
    let rows = view.vms().map(|(name, vm)| {
        let run = runs.get(name);
        let planned = sizes.get(&vm.size).map(|size| Compute::from(**size));
        (name, vm, run, run.map(|run| run.amount).or(planned).unwrap_or_default())
    });
    let table = Table::of(&rows)
        .optional_text("name", |(name, ..)| Some(name.to_string()))
        .optional_text("state", |(_, _, run, _)| Some(hosts.state_of(*run).to_string()))
        .optional_text("project", |(_, vm, ..)| vm.project.as_ref().map(ProjectName::as_str))
        .optional_text("team", |(name, ..)| {
            view.team_of_vm(name).filter(|team| view.sees_team(team)).map(TeamName::as_str)
        })
        .wide()
        .text("image", |(_, vm, ..)| vm.image.as_str())
        .text("size", |(_, vm, ..)| vm.size.as_str())
        .count("cpus", |(.., amount)| amount.cpus)
        .wide()
        .bytes("memory", |(.., amount)| Some(amount.memory))
        .wide()
        .optional_text("host", |(_, _, run, _)| run.map(|run| run.host.as_str()))
        .time("started", |(_, _, run, _)| run.map(|run| run.started))
        .wide()
        .names("users", |(_, vm, ..)| vm.users.iter().map(AccountName::as_str).collect())
        .names("managers", |(_, vm, ..)| vm.managers.iter().map(AccountName::as_str).collect())
        .wide()
        .time("drives_until", |(name, ..)| *closing.get(name)?)
        .wide()
        .optional_text("unsaved_on", |(name, ..)| hosts.keeper_of_unsaved(name).map(|host| host.to_string()))
        .wide()
        .count("drives", |(_, vm, ..)| vm.drives.len() as u64)
        .bytes("stored", |(_, vm, ..)| Some(vm.drives.iter().map(|vault| quotas.meter(vault).bytes()).sum()));
    table.list(rows, query)
}

pub(super) fn hosts(sources: &Sources, query: &ListingQuery) -> Result<Listing> {
    let (&Sources { view, hosts, site, .. }, runs) = (sources, live_runs(sources)?);
    view.settings()?;
    let images: Vec<_> = view
        .images()
        .filter_map(|(name, image)| Some((name, signed_image(&image.certificate)?.unverified().ok()?.hash)))
        .collect();
    let rows = view.hosts().map(|(name, host)| {
        let used: Compute = runs.iter().filter(|run| run.host == *name).map(|run| run.amount).sum();
        (name, host, hosts.report_of(name), used)
    });
    let table = Table::of(&rows)
        .text("name", |(name, ..)| name.as_str())
        .text("state", |(_, host, ..)| host.state.as_str())
        .yes_no("answers", |(_, _, report, _)| report.is_some())
        .yes_no("certified", |(_, host, ..)| is_certified(site, host))
        .wide()
        .count("vms", |(.., used)| used.vms)
        .count("cpus_used", |(.., used)| used.cpus)
        .count("cpus", |(_, _, report, _)| report.as_ref().map_or(0, |report| report.cpus))
        .bytes("memory_used", |(.., used)| Some(used.memory))
        .bytes("memory", |(_, _, report, _)| report.as_ref().map(|report| report.memory))
        .count("unsaved", |(_, _, report, _)| report.as_ref().map_or(0, |report| report.unsaved.len() as u64))
        .yes_no("kvm", |(_, _, report, _)| report.as_ref().is_some_and(|report| report.accelerated))
        .names("images", |(_, _, report, _)| {
            let held = images
                .iter()
                .filter(|(_, hash)| report.as_ref().is_some_and(|report| report.images.contains(hash)));
            held.map(|(name, _)| name.as_str()).collect()
        })
        .optional_text("address", |(_, _, report, _)| report.as_ref().map(|report| report.address.clone()))
        .wide()
        .optional_text("fingerprint", |(_, host, ..)| {
            Some(certificate_of(host).ok()?.unverified().ok()?.identity.fingerprint())
        })
        .wide();
    table.list(rows, query)
}

fn signed_image(certificate: &str) -> Option<Signed<ImageCertificate>> {
    Signed::from_json(certificate.as_bytes()).ok()
}

pub(super) fn images(Sources { view, site, .. }: &Sources, query: &ListingQuery) -> Result<Listing> {
    let rows = view.images().map(|(name, image)| {
        (name, image, signed_image(&image.certificate).and_then(|signed| site.verify_image(&signed).ok()))
    });
    let table = Table::of(&rows)
        .text("name", |(name, ..)| name.as_str())
        .text("state", |(_, image, signed)| match signed {
            _ if image.retired => "retired",
            Some(_) => "published",
            // By a site key that has been replaced.
            None => "unsigned",
        })
        .time("signed", |(.., signed)| signed.as_ref().map(|signed| signed.issued))
        .optional_text("hash", |(.., signed)| signed.as_ref().map(|signed| signed.hash.to_string()));
    table.list(rows, query)
}

pub(super) fn sizes(view: &View, query: &ListingQuery) -> Result<Listing> {
    let rows = view.sizes();
    let table = Table::of(&rows)
        .text("name", |(name, _)| name.as_str())
        .count("cpus", |(_, size)| size.cpus)
        .bytes("memory", |(_, size)| Some(size.memory));
    table.list(rows, query)
}

/// A row for each team, and one for each member who has a share.
pub(super) fn compute(sources: &Sources, query: &ListingQuery) -> Result<Listing> {
    let (view, runs) = (sources.view, live_runs(sources)?);
    let used = |team, member: Option<&AccountName>| -> Compute {
        let of_team = runs.iter().filter(|run| view.team_of_vm(&run.vm) == Some(team));
        of_team.filter(|run| member.is_none_or(|member| run.vm.owner == *member)).map(|run| run.amount).sum()
    };
    let teams = view.teams().map(|(name, team)| (name, None, team.compute));
    let shares = view
        .team_members()
        .filter_map(|(team, name, account)| Some((team, Some(name), *account.compute_shares.get(team)?)));
    let mut rows: Vec<_> =
        teams.chain(shares).map(|(team, member, limit)| (team, member, limit, used(team, member))).collect();
    rows.sort_by_key(|(team, member, ..)| (*team, *member));
    let rows = rows.into_iter();
    let table = Table::of(&rows)
        .text("team", |(team, ..)| team.as_str())
        .optional_text("member", |(_, member, ..)| member.map(AccountName::as_str))
        .count("vms_used", |(.., used)| used.vms)
        .count("vms", |(_, _, limit, _)| limit.vms)
        .count("cpus_used", |(.., used)| used.cpus)
        .count("cpus", |(_, _, limit, _)| limit.cpus)
        .bytes("memory_used", |(.., used)| Some(used.memory))
        .bytes("memory", |(_, _, limit, _)| Some(limit.memory));
    table.list(rows, query)
}
