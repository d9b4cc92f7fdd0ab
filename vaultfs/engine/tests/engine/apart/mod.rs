//! Mounts that are out of touch with changes unsaved, while others work on.

mod line;
mod local_disk;
mod local_journal;
mod machine;
mod pairs;
mod script;
mod simulation;
mod waking;
