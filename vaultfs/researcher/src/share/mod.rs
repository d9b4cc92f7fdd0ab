//! A shared copy: a vault of its own, with keys of its own, that one colleague can read.

mod copy;
mod give;
mod unfinished;
mod withdraw;

use strongroom_audit_protocol::Event;
use strongroom_common::{Result, VaultName};

pub use self::give::{PreparedShare, ShareProposal};
use crate::open_vault::{OPEN, OpenVault, Purpose};
use crate::researcher::Unlocked;
use crate::{Researcher, backup};

const PREFIX: &str = "share-";
const STILL_THERE: &str = "an unfinished copy may keep its space until you next share or withdraw one";

impl Researcher {
    fn write_copy(&self, name: &VaultName, work: impl FnOnce(&OpenVault) -> Result<()>) -> Result<()> {
        let keys = Unlocked::new(self.client()?.identity()?.clone(), None);
        let opened =
            OpenVault::open(self, &keys, &self.own(name)?, Purpose::Write, false, &Event::now(OPEN))?;
        let outcome = work(&opened);
        // Its failure may quote a path, which only an event that has one can leave out again.
        opened.close_after(Event::now(OPEN), Ok(outcome))?
    }

    fn empty_copy(&self, name: &VaultName) -> Result<()> {
        self.write_copy(name, |opened| {
            opened.vault.remove_everything()?;
            backup::wait_out(opened, |vault| Ok(vault.compact().map(drop)?))
        })
    }
}
