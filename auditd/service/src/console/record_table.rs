//! Records as a table.

use maud::{Markup, html};
use strongroom_audit_protocol::{Outcome, Record};
use strongroom_pages::widgets::time;

use super::sentence::sentence;
use super::widgets::record_link;

pub(super) fn rows(records: &[Record]) -> Markup {
    html! {
        @for record in records {
            tr {
                td.when { (time(record.time)) }
                td.what {
                    @match record.outcome {
                        Outcome::Ok => {},
                        Outcome::Denied => span.badge.high { "refused" },
                        Outcome::Failed => span.badge.medium { "failed" },
                    }
                    (sentence(record))
                }
                td.action { code { (record.action) } }
                td.number { (record_link(record.seq)) }
            }
        }
    }
}

pub(super) fn table(records: &[Record]) -> Markup {
    html! {
        table.records {
            thead { tr { th scope="col" { "Time (UTC)" } th scope="col" { "What happened" } th.action scope="col" { "Action" } th.number scope="col" { "Record" } } }
            tbody { (rows(records)) }
        }
    }
}
