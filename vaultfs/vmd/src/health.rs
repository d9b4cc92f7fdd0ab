//! What `/health` and `/metrics` say of a host.

use strongroom_common::Result;
use strongroom_daemon::{Figure, Monitored};

use crate::host;
use crate::reporter::Reporter;

impl Monitored for Reporter {
    fn name(&self) -> &'static str {
        "vm-host"
    }

    fn problems(&self) -> Result<Vec<String>> {
        let ground = &self.host.ground;
        let is_certified = ground.site.lock().verify_host(&self.credentials.signed).is_ok();
        let problems = [
            self.failure().map(|failure| format!("it gets no orders: {failure}")),
            (!is_certified).then(|| "the site has a new key, which must certify this host again".to_owned()),
            ground.folder.images().list()?.is_empty().then(|| "it has no image".to_owned()),
        ];
        let unsaved =
            self.host.unsaved().into_iter().map(|vm| format!("it keeps changes that {vm} could not save"));
        Ok(problems.into_iter().flatten().chain(unsaved).collect())
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        let (ground, runs) = (&self.host.ground, self.host.live_runs());
        let used = host::total(runs.iter());
        let streams = runs.iter().map(|run| run.open_streams() as u64).sum();
        let drives = runs.iter().map(|run| run.mounted_drives() as u64).sum();
        let mut figures = vec![
            Figure("host_vms", "VMs that are booting, running or stopping", runs.len() as u64),
            Figure("host_cpus", "CPUs on offer", ground.config.cpus),
            Figure("host_cpus_used", "CPUs that VMs have", used.cpus),
            Figure("host_memory_bytes", "Memory on offer", ground.config.memory),
            Figure("host_memory_used_bytes", "Memory that VMs have", used.memory),
            Figure("host_streams", "Open shells, screens and forwarded connections", streams),
            Figure("host_drives", "Mounted drives, each counted for each user", drives),
            Figure("host_images", "Images", ground.folder.images().list()?.len() as u64),
            Figure(
                "host_accelerated",
                "1 with KVM, and 0 under emulation",
                ground.hardware.is_accelerated.into(),
            ),
        ];
        let age = |since: std::time::Duration| {
            Figure("host_orders_age_seconds", "Since the last orders", since.as_secs())
        };
        figures.extend(self.since_orders().map(age));
        Ok(figures)
    }
}
