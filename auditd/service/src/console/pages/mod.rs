//! One module for each page.

pub(super) mod access;
pub(super) mod alerts;
pub(super) mod history;
pub(super) mod login;
pub(super) mod overview;
pub(super) mod record;
pub(super) mod report;
pub(super) mod search;
