//! The libraries that the command lines are faces of, used with no command line.

mod admins;
mod ceremonies;
mod researchers;
