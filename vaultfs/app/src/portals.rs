//! The ports through which the app offers VMs. They have the user's keys, so they close when it locks.

use std::time::Duration;

use parking_lot::Mutex;
use strongroom_common::{FailureKind, FullVmName, Result};
use strongroom_viewer::Portal;

/// How long a screen's page can be reloaded after its connection has ended.
const PAGES_LINGER: Duration = Duration::from_mins(10);
const MAX_PORTALS: usize = 32;

/// Each with the guest's port, if it forwards one.
#[derive(Default)]
pub(crate) struct Portals(Mutex<Vec<(Option<u16>, Portal)>>);

impl Portals {
    /// Returns its address.
    pub(crate) fn keep(&self, port: Option<u16>, portal: Portal) -> Result<String> {
        let (mut all, address) = (self.0.lock(), portal.address().to_owned());
        if all.len() >= MAX_PORTALS {
            let unused = all.iter().position(|(port, other)| port.is_none() && !other.idle_for().is_zero());
            all.remove(unused.ok_or_else(|| {
                FailureKind::Conflict
                    .because(format!("{MAX_PORTALS} screens, shells and ports are open; close one"))
            })?);
        }
        all.push((port, portal));
        Ok(address)
    }

    /// Each port of the VM that is forwarded, with its address here.
    pub(crate) fn forwarded(&self, vm: &FullVmName) -> Vec<(u16, String)> {
        let all = self.0.lock();
        let of_vm = all.iter().filter(|(_, portal)| portal.vm() == vm);
        of_vm.filter_map(|(port, portal)| Some(((*port)?, portal.address().to_owned()))).collect()
    }

    pub(crate) fn close_port(&self, vm: &FullVmName, port: u16) {
        self.0.lock().retain(|(forwarded, portal)| (portal.vm(), *forwarded) != (vm, Some(port)));
    }

    /// Returns whether any is in use, which counts as using the app.
    pub(crate) fn close_unused(&self) -> bool {
        let mut all = self.0.lock();
        all.retain(|(port, portal)| port.is_some() || portal.idle_for() < PAGES_LINGER);
        all.iter().any(|(_, portal)| portal.idle_for() < Duration::from_secs(1))
    }

    pub(crate) fn close_all(&self) {
        self.0.lock().clear();
    }
}
