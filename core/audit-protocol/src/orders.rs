//! Asks the audit service what has become of an order, since its signature holds whatever has.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Context, FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::{Service, Signed, Statement};
use strongroom_transport::Method;

use crate::Intake;
use crate::delivery::TIMEOUT;

/// The body of `POST /v1/order-record`. It needs no signature, since an order's id cannot be guessed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrderQuestion {
    /// The order.
    pub order: RandomId,
    /// Keeps an old answer from being replayed.
    pub nonce: RandomId,
}

impl OrderQuestion {
    /// The route that takes it.
    pub const ROUTE: &'static str = "/v1/order-record";
}

/// Signed by the audit service.
#[derive(Debug, Serialize, Deserialize)]
pub struct OrderAnswer {
    /// What was asked.
    pub question: OrderQuestion,
    /// Whether a super-admin has executed the order.
    pub executed: bool,
    /// Whether one has cancelled it.
    pub cancelled: Option<Cancellation>,
    /// Whether it gave an account the key that the account now reports under.
    pub binds_key: bool,
}

impl Statement for OrderAnswer {
    const KIND: &'static str = "order-record";
    const VERSION: u32 = 1;
}

/// From the record of an order's cancellation.
#[derive(Debug, Serialize, Deserialize)]
pub struct Cancellation {
    /// The super-admin.
    pub by: Option<AccountName>,
    /// When.
    pub time: Timestamp,
}

impl OrderAnswer {
    /// For an order that the main service offers as one in force.
    pub fn check_not_cancelled(&self) -> Result<()> {
        let Some(Cancellation { by, time }) = &self.cancelled else { return Ok(()) };
        Err(FailureKind::Integrity.because(format!(
            "the main service offers order {}, but by the audit log {} cancelled it at {time}",
            self.question.order,
            by.as_ref().map_or("a super-admin", AccountName::as_str)
        )))
    }

    /// Like [`OrderAnswer::check_not_cancelled`], and refuses one that was only signed.
    pub fn check_in_force(&self) -> Result<()> {
        self.check_not_cancelled()?;
        self.executed.then_some(()).ok_or_else(|| {
            FailureKind::Integrity.because(format!(
                "the main service offers order {}, but by the audit log nobody has executed it",
                self.question.order
            ))
        })
    }
}

impl Intake {
    /// What is on record of `order`.
    pub fn record_of(&self, order: RandomId) -> Result<OrderAnswer> {
        let question = OrderQuestion { order, nonce: RandomId::generate() };
        let ask = || {
            let call = self.endpoint.call(Method::POST, OrderQuestion::ROUTE).timeout(TIMEOUT);
            let signed: Signed<OrderAnswer> = call.json(&question).receive_json()?;
            let answer = signed.verify(self.site.id(), &self.site.service(Service::Audit).signing_key)?;
            if answer.question != question {
                return Err(FailureKind::Integrity.because("its answer is to another question"));
            }
            Ok(answer.into_inner())
        };
        ask().context(|| format!("cannot ask the audit service whether order {order} was cancelled"))
    }
}
