//! The options, tables and subcommands that the researchers', admins' and ceremony command lines share.

pub mod escrow;
mod joining;
mod listing;
pub mod token;
pub mod window;

pub use joining::Joining;
pub use listing::{ListOptions, rows_to_csv, show, to_csv};

/// The user's Strongroom folder: `$STRONGROOM_HOME`, or else `strongroom` among their settings.
pub fn locate_home() -> strongroom_common::Result<strongroom_client::Home> {
    strongroom_client::Home::at(strongroom_terminal::environment::home_folder()?)
}
