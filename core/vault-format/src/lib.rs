//! The signed parts of a vault: its keyring, a group's member list, delegations, commits, and the numbers of its packs.
//! A VM's list, which says where vaults are drives, is here too.
//!
//! Nothing here decrypts or touches a disk. `docs/developers/formats.md` has the bytes.

mod commit;
mod delegation;
mod journal;
mod keyring;
mod member_list;
mod membership;
mod pack;
mod pack_set;
mod vm_list;

pub use commit::{Commit, CommitHeader, Head, MAX_COMMIT_BYTES, first_frame_length};
pub use delegation::{Delegation, HeldDelegation, LONGEST_DELEGATION, SealedDelegation};
pub use journal::{Journal, MAX_JOURNAL_BYTES};
pub use keyring::{FormerKey, GroupKeys, Keyring, MAX_KEYRING_BYTES, MemberKey, Renewal, SoundKeyring};
pub use member_list::{MemberChange, MemberList, MemberListMark, Rights};
pub use membership::{Member, Membership};
pub use pack::{Discard, MAX_DISCARD_PACKS, MAX_PACK_BYTES, PackCounts, PackFile, PackId, Series};
pub use pack_set::PackSet;
pub use vm_list::{Drive, MAX_VM_DRIVES, MAX_VM_USERS, SignedVmList, SoundVmList, VmList, VmUsers};
