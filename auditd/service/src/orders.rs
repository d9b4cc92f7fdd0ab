//! Tells whoever knows an order's id what is on record of it.

use strongroom_audit_protocol::{Cancellation, OrderAnswer, OrderQuestion};
use strongroom_common::Result;
use strongroom_keys::Signed;

use crate::index::keywords::Field;
use crate::key_binding;
use crate::log::Log;
use crate::search::Selection;

pub(crate) fn answer(log: &Log, question: OrderQuestion) -> Result<Signed<OrderAnswer>> {
    let order = question.order;
    let answer = log.read(|db| {
        // Only the main service can report these, and it cannot take one back.
        let recorded = |field, action| {
            let keywords =
                [(field, order.to_string()), (Field::Action, action), (Field::Outcome, "ok".into())];
            let selection =
                keywords.into_iter().fold(Selection::default(), |all, keyword| all.with_any([keyword]));
            selection.newest(db, 1).map(|mut found| found.pop())
        };
        let cancelled = recorded(Field::Object, "order.cancel".into())?;
        let begun = recorded(Field::Order, "recovery.begin".into())?;
        let account = begun.and_then(|record| record.object?.parse().ok());
        Ok(OrderAnswer {
            question,
            executed: recorded(Field::Object, "order.execute".into())?.is_some(),
            cancelled: cancelled.map(|record| Cancellation { by: record.actor, time: record.time }),
            binds_key: account
                .map_or(Ok(false), |account| key_binding::rests_on(db, &log.site, account, order))?,
        })
    })?;
    Signed::sign(&answer, log.site.id(), &log.identity.signing)
}
