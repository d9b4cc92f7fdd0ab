//! Executing and cancelling the site key's orders.

use strongroom_api::escrow::{Act, Ceremony, GroupStatus};
use strongroom_api::{Standing, routes};
use strongroom_client::Method;
use strongroom_common::{FailureKind, RandomId, Remark, Result};
use strongroom_keys::{Instruction, Order, Signed};

use crate::Admin;

/// An order that is about to be handed to the main service.
#[must_use = "nothing is done until it is approved"]
pub struct Execution {
    admin: Admin,
    signed: Signed<Order>,
}

/// What an order has brought about.
#[derive(Debug)]
pub enum Executed {
    /// The site has its first super-admin.
    FirstSuperAdmin(Standing),
    /// A recovery, or a change of the escrow groups, has begun or is done.
    Escrow {
        /// Where the order stands now.
        ceremony: Option<Box<Ceremony>>,
        /// Where the groups stand now, if the order is about them.
        groups: Vec<GroupStatus>,
    },
}

/// The cancellation of an order, before it is signed.
#[must_use = "nothing is done until it is approved"]
pub struct Cancellation {
    admin: Admin,
    order: RandomId,
    reason: Remark,
}

impl Admin {
    /// Prepares to execute an order. Any envelope is taken, since it is for the service to judge it,
    /// and to record a false one.
    pub fn prepare_execution(&self, signed: Signed<Order>) -> Execution {
        Execution { admin: self.clone(), signed }
    }

    /// Prepares to stop an order that is under way, or to end a lawful access.
    pub fn prepare_cancellation(&self, order: RandomId, reason: Remark) -> Cancellation {
        Cancellation { admin: self.clone(), order, reason }
    }
}

impl Execution {
    /// What the order says. Its signature has not been checked.
    pub fn order(&self) -> Result<Order> {
        self.signed.unverified()
    }

    /// Has the main service check the order and carry it out.
    pub fn approve(self) -> Result<Executed> {
        if let Ok(Order { instruction: Instruction::FirstSuperAdmin { .. }, .. }) = self.order() {
            // They cannot log in before it has run.
            let call = self.admin.client.anonymous(Method::POST, routes::ORDERS);
            return call.json(&self.signed).receive_json().map(Executed::FirstSuperAdmin);
        }
        self.admin.oversee(Act::Execute(self.signed.clone()))?;
        let (order, status) = (self.order()?, self.admin.escrow_status()?);
        Ok(Executed::Escrow {
            ceremony: status.ceremonies.into_iter().find(|ceremony| ceremony.id == order.id).map(Box::new),
            groups: if order.roster().is_some() { status.groups } else { Vec::new() },
        })
    }
}

impl Cancellation {
    /// The order that would be cancelled.
    pub fn order(&self) -> RandomId {
        self.order
    }

    /// The reason that the audit log and the transcript would give.
    pub fn reason(&self) -> &Remark {
        &self.reason
    }

    /// Cancels the order, and checks that the audit log says so. Escrow users' tools go by that log,
    /// so a cancellation that the main service kept from it would stop nobody.
    pub fn approve(self) -> Result<()> {
        const ADVICE: &str = "Tell the escrow users and the auditors yourself that it is cancelled";
        let Self { admin, order, reason } = self;
        admin.oversee(Act::Cancel { order, reason })?;
        match admin.client.profile().intake().record_of(order) {
            Ok(record) if record.cancelled.is_some() => {}
            Ok(_) => {
                return Err(FailureKind::Integrity.because(format!(
                    "the main service says that order {order} is cancelled, but the audit log does not. {ADVICE}"
                )));
            }
            Err(failure) => admin.client.dialogue().notice(&format_args!("Warning: {failure}. {ADVICE}.")),
        }
        Ok(())
    }
}
