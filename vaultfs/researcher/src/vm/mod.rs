//! VMs: their signed lists, starting and stopping them, and the ways in.

mod change;
mod drives;
mod list;
mod power;
mod visit;
mod warnings;

pub use self::change::{PreparedVmChange, VmRequest};
pub use self::list::Vm;
pub use self::visit::{VmStream, VmVisit};
