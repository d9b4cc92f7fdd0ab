//! Requests for an order, which the site-key admin then signs.

mod groups;
mod recovery;

use std::path::Path;
use std::time::Duration;

use strongroom_api::escrow::Act;
use strongroom_common::{AccountName, Context, FailureKind, RandomId, Result, Timestamp};
use strongroom_escrow::{Enrolment, OrderRequest};
use strongroom_keys::{Instruction, Order, Roster, Signed, Site, SiteCertificate};
use strongroom_local::files;

pub use self::groups::GroupChanges;
pub use self::recovery::RecoveryDetails;
use crate::Admin;

/// A request that is drawn up, and not yet signed.
#[must_use = "nothing is done until it is approved"]
pub struct Request {
    admin: Admin,
    request: OrderRequest,
    present_groups: Roster,
    site: SiteCertificate,
}

impl Admin {
    /// Draws up an order that changes the escrow groups. Its ceremony may take as long as `valid_for`.
    pub fn prepare_groups_request(&self, changes: GroupChanges, valid_for: Duration) -> Result<Request> {
        self.draw_up(valid_for, |site, present| {
            let instruction = Instruction::Roster(changes.applied_to(present, site)?);
            Ok((instruction, changes.add.into_iter().map(|(_, enrolment)| enrolment).collect()))
        })
    }

    /// Draws up an order that recovers a key. Its ceremony may take as long as `valid_for`.
    pub fn prepare_recovery_request(&self, details: RecoveryDetails, valid_for: Duration) -> Result<Request> {
        self.draw_up(valid_for, |_, _| {
            Ok((Instruction::Recover(Box::new(details.completed(&self.client)?)), Vec::new()))
        })
    }

    fn draw_up(
        &self,
        valid_for: Duration,
        instruct: impl FnOnce(&Site, &Roster) -> Result<(Instruction, Vec<Signed<Enrolment>>)>,
    ) -> Result<Request> {
        let (site, in_force) = self.certificates()?;
        let present = in_force.as_ref().map(|signed| site.verify_past_order(signed)).transpose()?;
        let present_groups = present.and_then(|order| order.roster().cloned()).unwrap_or_default();
        let (instruction, enrolments) = instruct(&site, &present_groups)?;
        // Before the order is dated, so that it does not age at a prompt.
        self.client.identity()?;
        let issued = Timestamp::now();
        let order = Order { id: RandomId::generate(), issued, expires: issued.plus(valid_for), instruction };
        Ok(Request {
            admin: self.clone(),
            request: OrderRequest { order, requester: self.account().clone(), roster: in_force, enrolments },
            present_groups,
            site: site.certificate().clone(),
        })
    }
}

impl Request {
    /// What the site key would be asked to sign.
    pub fn order(&self) -> &Order {
        &self.request.order
    }

    /// The escrow roster in force, to compare a new one with. It is empty if there is none.
    pub fn present_groups(&self) -> &Roster {
        &self.present_groups
    }

    /// Who is to sign the order.
    pub fn site_key_holder(&self) -> &AccountName {
        &self.site.holder
    }

    /// Refuses groups that break a rule by themselves, as the main service would on approval.
    pub fn check_groups(&self) -> Result<()> {
        self.order().roster().map_or(Ok(()), |roster| roster.check(&self.site))
    }

    /// Signs the request, and has the main service check and note it.
    ///
    /// It is written to the new file `out` first, so that the service never notes one that nobody
    /// has. The file is removed again if the service refuses it.
    pub fn approve(self, out: &Path) -> Result<Signed<OrderRequest>> {
        let signed = self.admin.client.sign(&self.request)?;
        signed.create(out)?;
        match self.admin.oversee(Act::Request(signed.clone())) {
            Ok(()) => Ok(signed),
            Err(failure) if matches!(failure.kind(), FailureKind::Unavailable | FailureKind::Failed) => {
                Err(failure).context(|| {
                    format!(
                        "{} is kept, since the request may have arrived; see `escrow status`",
                        out.display()
                    )
                })
            }
            Err(failure) => Err(failure).inspect_err(|_| drop(files::remove(out))),
        }
    }
}
