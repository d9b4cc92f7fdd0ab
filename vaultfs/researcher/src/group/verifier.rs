//! What a member checks of a group's member list, beyond its own signatures: whose keys it has, and that it is the newest.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::Event;
use strongroom_client::{Client, Home};
use strongroom_common::{AccountName, Context, FailureKind, FullVaultName, Result};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_vault_format::{MemberListMark, Membership};

use crate::colleague::Colleagues;

/// It is kept under the group's bare name, so that the name cannot be turned to another's group.
#[derive(Serialize, Deserialize)]
struct Known {
    founder: AccountName,
    #[serde(rename = "roster")]
    member_list: MemberListMark,
}

impl Format for Known {
    const NAME: &'static str = "strongroom-group";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

pub(crate) struct MemberListVerifier {
    pub(crate) colleagues: Colleagues,
    client: Arc<Client>,
    founder: AccountName,
    file: PathBuf,
    /// The newest member list that has passed.
    accepted: Mutex<Option<Membership>>,
}

impl MemberListVerifier {
    pub(crate) fn of(home: &Home, client: &Arc<Client>, name: &FullVaultName) -> Result<Self> {
        let folder = home.path().join("groups");
        files::create_private_folder(&folder)?;
        Ok(Self {
            colleagues: Colleagues::of(home, client),
            client: client.clone(),
            founder: name.owner.clone(),
            file: folder.join(format!("{}.json", name.name)),
            accepted: Mutex::default(),
        })
    }

    /// With `accept_rollback`, it may be older than one that this home folder has seen.
    pub(crate) fn check(&self, member_list: &Membership, accept_rollback: bool) -> Result<()> {
        let mut accepted = self.accepted.lock();
        if accepted.as_ref().is_some_and(|known| known.mark() == member_list.mark()) {
            return Ok(());
        }
        let known = files::optional(Known::load(&self.file))?;
        if let Some(other) = known.as_ref().filter(|known| known.founder != self.founder) {
            return Err(FailureKind::Integrity.because(format!(
                "the group that you know by this name was made by {}, and this one by {}; if that is as it should be, remove {}",
                other.founder, self.founder, self.file.display()
            )));
        }
        known
            .filter(|_| !accept_rollback)
            .map_or(Ok(()), |known| member_list.check_includes(known.member_list))?;
        self.check_keys(member_list).context(|| "the group's member list is refused")?;
        Known { founder: self.founder.clone(), member_list: member_list.mark() }.replace(&self.file)?;
        *accepted = Some(member_list.clone());
        Ok(())
    }

    /// Only those who sign are pinned, since nothing rests on another member's key but the owner's word.
    fn check_keys(&self, member_list: &Membership) -> Result<()> {
        // The grantor has vouched for the keys up to there, and each later member list follows from that one.
        if let Some(vouched) = self.client.delegation().and_then(|held| held.member_list) {
            return member_list
                .check_includes(vouched)
                .and(member_list.check_orders(&self.client.profile().site));
        }
        self.check_orders(member_list)?;
        let mut signers = Vec::from_iter(member_list.signers());
        signers.dedup();
        signers
            .into_iter()
            .try_for_each(|(account, identity)| self.colleagues.check(account, identity, true))?;
        member_list
            .members()
            .iter()
            .try_for_each(|(account, member)| self.colleagues.check(account, &member.identity, false))
    }

    pub(super) fn check_orders(&self, member_list: &Membership) -> Result<()> {
        let profile = self.client.profile();
        // The site key may have been replaced since this home folder last heard.
        member_list
            .check_orders(&profile.site)
            .or_else(|_| member_list.check_orders(&self.colleagues.offered(&profile.account)?.site))
    }

    pub(crate) fn accepted(&self) -> Option<Membership> {
        self.accepted.lock().clone()
    }

    /// Adds the member list to a record of a commit, from which the user's other home folders can tell if they are shown an older one.
    pub(crate) fn stamp(&self, event: Event) -> Event {
        self.accepted.lock().iter().fold(event, |event, member_list| {
            event
                .with("group", member_list.founding())
                .with("serial", member_list.mark().serial)
                .with("roster", member_list.mark().digest)
        })
    }
}
