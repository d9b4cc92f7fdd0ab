//! Starting, stopping, resizing and deleting a VM.

use std::time::{Duration, Instant};

use strongroom_api::routes;
use strongroom_api::vm::{FoundVm, VmState};
use strongroom_client::{Call, Method};
use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{FailureKind, FullVmName, ImageName, Reason, Result, SizeName, VmRef};
use strongroom_policy::Change;

use super::list::path;
use super::warnings;
use crate::Researcher;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// Longer than a host waits for a guest to boot or to shut down.
const PATIENCE: Duration = Duration::from_mins(10);

impl Researcher {
    /// Returns once the VM is ready and has the user's drives.
    pub fn start_vm(&self, vm: &VmRef) -> Result<()> {
        let name = self.vm(vm)?.list.vm.clone();
        self.wait_while(&name, VmState::Stopping, "Stopping")?;
        self.client()?.call(Method::POST, &path(routes::VM_START, &name), Call::send)?;
        match self.wait_while(&name, VmState::Starting, "Starting")?.state {
            VmState::Running => self.visit_vm(vm)?.supply_drives(),
            VmState::Lost => Err(FailureKind::Unavailable
                .because(format!("the host of {name} has fallen silent; start it again"))),
            _ => {
                let cause =
                    self.wait_while(&name, VmState::Stopping, "Stopping")?.last_stop.unwrap_or_default();
                Err(Reason::VmStopped.because(format!("{name} did not start: {cause}")))
            }
        }
    }

    /// If the VM is running, has its host mount a drive that has just been attached.
    pub fn refresh_vm_drives(&self, vm: &VmRef) -> Result<()> {
        match self.find_vm(&self.vm_name(vm)?)?.state {
            VmState::Running => self.visit_vm(vm)?.supply_drives(),
            _ => Ok(()),
        }
    }

    /// Returns once the guest has shut down, and fails unless its drives are saved.
    pub fn stop_vm(&self, vm: &VmRef) -> Result<()> {
        let name = self.vm_name(vm)?;
        let unsaved = |host| {
            Err(FailureKind::Failed.because(format!("it has stopped. {}", warnings::unsaved(&name, &host))))
        };
        self.halt(&name)?.unsaved_on.map_or(Ok(()), unsaved)
    }

    fn halt(&self, name: &FullVmName) -> Result<FoundVm> {
        loop {
            self.client()?.change(Change::StopVm { vm: name.clone() })?;
            let found = self.wait_while(name, VmState::Stopping, "Stopping")?;
            // A host that is lost meanwhile never says that it has finished.
            if found.state != VmState::Lost {
                return Ok(found);
            }
        }
    }

    /// Stops the VM if it runs, and forgets it. Its vaults stay.
    pub fn delete_vm(&self, vm: &VmRef) -> Result<()> {
        let name = self.vm_name(vm)?;
        let delete = || self.client()?.change(Change::DeleteVm { vm: name.clone() }).map(drop);
        // An administrator may delete a VM that they cannot look into.
        let mut unsaved_on = self.find_vm(&name).ok().and_then(|found| found.unsaved_on);
        match delete() {
            Err(failure) if failure.reason() == Reason::VmRunning => {
                unsaved_on = self.halt(&name)?.unsaved_on;
                delete()
            }
            outcome => outcome,
        }?;
        if let Some(host) = unsaved_on {
            self.notice(format_args!(
                "{}. For that, make it again under the same name.",
                warnings::unsaved(&name, &host)
            ));
        }
        Ok(())
    }

    /// Gives the VM another size or image, from its next start on.
    pub fn configure_vm(&self, vm: &VmRef, size: Option<SizeName>, image: Option<ImageName>) -> Result<()> {
        let name = self.vm_name(vm)?;
        let resize = size.map(|size| Change::ResizeVm { vm: name.clone(), size });
        let changes =
            resize.into_iter().chain(image.map(|image| Change::SetVmImage { vm: name.clone(), image }));
        self.client()?.change_all(changes.collect()).map(drop)
    }

    fn wait_while(&self, name: &FullVmName, state: VmState, task: &str) -> Result<FoundVm> {
        let began = Instant::now();
        loop {
            let found = self.find_vm(name)?;
            if found.state != state {
                return Ok(found);
            }
            if began.elapsed() > PATIENCE {
                return Err(FailureKind::Unavailable
                    .because(format!("{name} is still {state}; ask an admin to look at its host")));
            }
            self.dialogue.progress(Progress { task, done: 0, total: None, unit: Unit::Bytes })?;
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}
