//! What the audit console and the apps share: layout, styles, forms, tables and the guard.
//!
//! Pages are rendered with `maud`, which escapes every value. Text that a user chose also goes
//! through [`widgets::name`], so that it cannot reorder what stands beside it.

pub mod chart;
mod fields;
mod form;
pub mod guard;
mod layout;
mod submissions;
mod table;
pub mod widgets;

pub use fields::{Fields, Upload};
pub use form::{Form, Input, Refused};
pub use layout::{Frame, asset, status_of};
pub use submissions::Submissions;
pub use table::Table;
