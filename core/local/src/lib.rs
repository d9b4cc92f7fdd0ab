//! Files that are read within a limit and replaced whole: settings, versioned records and sockets.

pub mod ballast;
pub mod config;
pub mod files;
pub mod filesystem;
pub mod secret_line;
pub mod socket;
pub mod versioned;
