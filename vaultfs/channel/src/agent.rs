//! What a host asks of the agent. Each stream starts with one [`Request`] and one [`Answer`].
//!
//! The host gives the agent to the guest at boot, so the two are always of one release.

use serde::{Deserialize, Serialize};
use strongroom_common::AccountName;

use crate::Opening;

/// How many people can use a VM between its start and its stop.
pub const SLOTS: u8 = 10;
/// The limit of a [`Request`], which is mostly a command line.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The limit of an [`Answer`].
pub const MAX_ANSWER_BYTES: usize = 1 << 10;

/// In a slot's shared folder, the folder that becomes `/vaults`.
pub const VAULTS: &str = "vaults";
/// The one that becomes `/home`, once a home vault is in it under the account's name.
pub const HOMES: &str = "home";
/// The one that becomes `/mirror`.
pub const MIRROR: &str = "mirror";

/// Which of a guest's Unix users someone is, and which shared folder they see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    /// The id of its user, and of their group.
    pub fn uid(self) -> u32 {
        1000 + u32::from(self.0)
    }

    /// The virtiofs tag of its shared folder.
    pub fn tag(self) -> String {
        format!("seat{}", self.0)
    }
}

/// One person's place in a guest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// It is nobody else's until the VM stops.
    pub slot: Slot,
    /// Whose it is.
    pub account: AccountName,
    /// Whether their home is a vault, and not the guest's memory.
    pub has_home: bool,
}

/// What the host wants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// The first. Its answer shows that the guest has booted.
    Begin {
        /// The VM's name.
        hostname: String,
        /// Whether the VM has one user, who may then become root.
        sudo: bool,
    },
    /// After [`Answer::Done`], the stream carries the opening in frames, as [`relay`](crate::relay) describes.
    Open {
        /// For whom. The agent sets the seat up if it has not yet.
        seat: Seat,
        /// To what.
        opening: Opening,
    },
    /// End all of that seat's processes, and write out their files.
    Leave(Slot),
    /// Answered with [`Answer::Busy`].
    Load,
    /// End every seat, and power off. Nothing is answered.
    PowerOff,
}

/// What the agent says, or whoever has become root in the guest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    /// It did as it was asked.
    Done,
    /// How long the CPUs have not been idle since the boot.
    Busy {
        /// Summed over them all.
        millis: u64,
    },
    /// Why it did not.
    Refused(String),
}
