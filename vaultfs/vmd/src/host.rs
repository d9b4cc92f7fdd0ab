//! The runs that a host has, and how orders change them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_api::vm::host::{MAX_RUNS_ON_HOST, RunOrder, RunPhase, RunReport};
use strongroom_common::{FailureKind, FullVmName, RandomId, Result};

use crate::accounts;
use crate::config::Offer;
use crate::run::{Ground, Roll, Run};

/// Less does not boot.
const LEAST_MEMORY: u64 = 128 << 20;
const MOST_CPUS: u64 = 255;
/// More would not fit in a report.
const MAX_UNSAVED_TOLD: usize = 300;

/// A run, or why it was not started.
type Known = Result<Arc<Run>>;

pub(crate) struct Host {
    pub(crate) ground: Arc<Ground>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    runs: HashMap<RandomId, Known>,
    is_closing: bool,
    /// Whether the last look found no unsaved changes. There is another when a run ends.
    is_all_saved: bool,
}

impl Host {
    pub(crate) fn new(ground: Ground) -> Self {
        Self { ground: ground.into(), table: Mutex::default() }
    }

    pub(crate) fn run(&self, id: RandomId) -> Option<Arc<Run>> {
        self.table.lock().runs.get(&id)?.clone().ok()
    }

    /// Those that still take room.
    pub(crate) fn live_runs(&self) -> Vec<Arc<Run>> {
        self.table.lock().live().cloned().collect()
    }

    pub(crate) fn report(&self) -> Vec<RunReport> {
        let phase = |known: &Known| {
            known.as_ref().map_or_else(|why| RunPhase::Ended(why.to_string()), |run| run.phase())
        };
        self.table.lock().runs.iter().map(|(id, known)| RunReport { run: *id, phase: phase(known) }).collect()
    }

    /// The VMs that are not running, and whose drives have left changes here. It is asked after [`Host::report`].
    pub(crate) fn unsaved(&self) -> BTreeSet<FullVmName> {
        let mut table = self.table.lock();
        if table.is_all_saved && table.live().count() == table.runs.len() {
            return BTreeSet::new();
        }
        let mut found = accounts::with_unsaved_changes(&self.ground.folder.accounts());
        table.is_all_saved = found.is_empty();
        found.retain(|vm| table.live().all(|run| run.vm() != vm));
        found.into_iter().take(MAX_UNSAVED_TOLD).collect()
    }

    /// Takes in the `orders` that answer the report of `reported`.
    pub(crate) fn obey(&self, reported: &[RunReport], orders: &[RunOrder]) {
        let orders = &orders[..orders.len().min(MAX_RUNS_ON_HOST)];
        let (mut table, ordered) =
            (self.table.lock(), HashSet::<_>::from_iter(orders.iter().map(|order| order.run)));
        // One that is still ordered is remembered, or it would be booted again.
        for told in reported
            .iter()
            .filter(|told| matches!(told.phase, RunPhase::Ended(_)) && !ordered.contains(&told.run))
        {
            table.runs.remove(&told.run);
        }
        for (_, known) in table.runs.iter().filter(|(id, _)| !ordered.contains(id)) {
            known.iter().for_each(|run| run.stop("it was stopped"));
        }
        for order in orders {
            match table.runs.get(&order.run) {
                Some(known) => known.iter().for_each(|run| run.follow(order)),
                None => {
                    let started = self.start(&table, order);
                    if let Err(failure) = &started {
                        tracing::warn!("{} was not started: {failure}", order.vm);
                        self.ground.news.notify_one();
                    }
                    table.runs.insert(order.run, started);
                }
            }
        }
    }

    fn start(&self, table: &Table, order: &RunOrder) -> Known {
        if table.is_closing {
            return Err(FailureKind::Unavailable.because("its host is shutting down"));
        }
        let (site, config) = (self.ground.site.lock().clone(), &self.ground.config);
        let (image, roll) = (site.verify_image(&order.image)?, Roll::new(site.id(), order)?);
        if !(1..=MOST_CPUS).contains(&order.cpus) || order.memory < LEAST_MEMORY {
            return Err(FailureKind::Invalid.because(format!(
                "a VM has 1 to {MOST_CPUS} CPUs, and at least {} MiB",
                LEAST_MEMORY >> 20
            )));
        }
        let used = total(table.live());
        if table.live().count() >= MAX_RUNS_ON_HOST
            || used.cpus + order.cpus > config.cpus
            || used.memory.saturating_add(order.memory) > config.memory
        {
            return Err(FailureKind::Unavailable.because("its host has no room for it"));
        }
        Ok(Run::start(
            self.ground.clone(),
            roll,
            image.hash,
            Offer { cpus: order.cpus, memory: order.memory },
        ))
    }

    pub(crate) fn stop_all(&self, cause: &str) {
        self.table.lock().live().for_each(|run| run.stop(cause));
    }

    /// Stops every run, and starts no more. Returns once nothing is left of them.
    pub(crate) async fn close(&self) {
        self.table.lock().is_closing = true;
        self.stop_all("its host was shut down");
        for run in self.live_runs() {
            run.ended().await;
        }
    }
}

impl Table {
    fn live(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.runs.values().flatten().filter(|run| !matches!(run.phase(), RunPhase::Ended(_)))
    }
}

pub(crate) fn total<'a>(runs: impl Iterator<Item = &'a Arc<Run>>) -> Offer {
    runs.fold(Offer::default(), |sum, run| Offer {
        cpus: sum.cpus + run.size.cpus,
        memory: sum.memory + run.size.memory,
    })
}

#[cfg(test)]
mod tests {
    use strongroom_keys::Signed;

    use super::*;
    use crate::testing::Lab;

    fn phase(host: &Host, order: &RunOrder) -> Option<RunPhase> {
        host.report().into_iter().find(|told| told.run == order.run).map(|told| told.phase)
    }

    fn cause(host: &Host, order: &RunOrder) -> String {
        let Some(RunPhase::Ended(cause)) = phase(host, order) else { panic!("it has not ended") };
        cause
    }

    // On one thread no run moves until the test waits, and none has an image to boot.
    #[tokio::test]
    async fn only_a_signed_image_with_a_sound_list_and_room_is_started() {
        let lab = Lab::new();
        let (_folder, host) = lab.host();
        let changed = |change: &dyn Fn(&mut RunOrder)| {
            let mut order = RunOrder { run: RandomId::generate(), ..lab.order() };
            change(&mut order);
            order
        };
        let image = lab.order().image.unverified().unwrap();
        let forged = Signed::sign(&image, lab.site(), &lab.made.main.signing).unwrap();
        let refused = [
            (changed(&|order| order.image = forged.clone()), "has not signed the image"),
            (changed(&|order| order.vm = "ada/other".parse().unwrap()), "is of another VM"),
            (changed(&|order| order.cpus = 0), "1 to 255 CPUs"),
            (changed(&|order| order.cpus = 2), "no room"),
            (changed(&|order| order.memory = u64::MAX), "no room"),
        ];
        let mut orders = vec![lab.order()];
        orders.extend(refused.iter().map(|(order, _)| order.clone()));
        host.obey(&[], &orders);
        assert_eq!(phase(&host, &orders[0]), Some(RunPhase::Booting));
        for (order, fault) in &refused {
            assert!(cause(&host, order).contains(fault), "{}", cause(&host, order));
        }
    }

    #[tokio::test]
    async fn an_ended_run_is_kept_until_it_is_both_reported_and_no_longer_ordered() {
        let lab = Lab::new();
        let ((_folder, host), orders) = (lab.host(), [lab.order()]);
        host.obey(&[], &orders);
        let (while_booting, run) = (host.report(), host.run(orders[0].run).unwrap());
        run.ended().await;
        assert_eq!(cause(&host, &orders[0]), "the host does not have the image");

        host.obey(&while_booting, &[]);
        host.obey(&host.report(), &orders);
        assert!(Arc::ptr_eq(&run, &host.run(orders[0].run).unwrap()));
        host.obey(&host.report(), &[]);
        assert_eq!(phase(&host, &orders[0]), None);
    }

    #[tokio::test]
    async fn a_run_stops_when_it_leaves_the_orders_and_a_closing_host_starts_none() {
        let lab = Lab::new();
        let ((_folder, host), order) = (lab.host(), lab.order());
        host.obey(&[], std::slice::from_ref(&order));
        host.obey(&host.report(), &[]);
        host.close().await;
        assert_eq!(cause(&host, &order), "it was stopped");

        let next = RunOrder { run: RandomId::generate(), ..order };
        host.obey(&[], std::slice::from_ref(&next));
        assert_eq!(cause(&host, &next), "its host is shutting down");
    }
}
