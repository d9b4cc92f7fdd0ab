//! One module for each page.

pub(super) mod access;
pub(super) mod alerts;
pub(super) mod ceremony;
pub(super) mod history;
mod listing;
pub(super) mod login;
pub(super) mod overview;
pub(super) mod record;
pub(super) mod report;
pub(super) mod search;
