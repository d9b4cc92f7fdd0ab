//! Tells the user how far long work has come.

use std::cell::Cell;

use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{Dialogue, Result};

/// Counts the bytes of one task.
pub(crate) struct Meter<'a> {
    dialogue: &'a dyn Dialogue,
    task: &'static str,
    total: u64,
    done: Cell<u64>,
}

impl<'a> Meter<'a> {
    pub(crate) fn new(dialogue: &'a dyn Dialogue, task: &'static str, total: u64) -> Self {
        Self { dialogue, task, total, done: Cell::new(0) }
    }

    /// An error means that the user wants the work ended.
    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        self.done.update(|done| done.saturating_add(bytes));
        let (task, done, total) = (self.task, self.done.get(), Some(self.total));
        self.dialogue.progress(Progress { task, done, total, unit: Unit::Bytes })
    }
}
