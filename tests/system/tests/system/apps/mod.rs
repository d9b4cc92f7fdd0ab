//! The three apps in Chromium, against the real services and virtual tokens.

mod admins;
mod ceremonies;
mod files;
mod first_run;
mod guard;
mod sharing;
mod upkeep;
