//! Asks the audit service how far a vault's history has come, to expose a store that was rolled back.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, Timestamp, VaultId};
use strongroom_keys::{Service, Signed, Signer, Statement};
use strongroom_transport::Method;

use crate::delivery::TIMEOUT;
use crate::{Intake, SenderGrant};

/// Signed by the user who asks. They learn only of commits in their own name, or in a group whose secret they know.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitQuestion {
    /// The vault.
    pub vault: VaultId,
    /// If it is a group's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Witnesses>,
    /// Keeps an old answer from being replayed.
    pub nonce: RandomId,
}

/// Whose word counts in a group, and about what.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witnesses {
    /// The digest of its first roster, which records of commits must name too.
    pub founding: Hash,
    /// The digest of the newest roster that the asker has.
    pub roster: Hash,
    /// The members whose commits count.
    pub writers: Vec<AccountName>,
    /// The other members.
    pub readers: Vec<AccountName>,
}

impl Statement for CommitQuestion {
    const KIND: &'static str = "newest-commit-question";
    const VERSION: u32 = 1;
}

/// The body of `POST /v1/newest-commit`.
#[derive(Debug, Serialize, Deserialize)]
pub struct CommitRequest {
    /// Signed with the key in `grant`.
    pub question: Signed<CommitQuestion>,
    /// Says whose key that is.
    pub grant: Signed<SenderGrant>,
}

impl CommitRequest {
    /// The route that takes it.
    pub const ROUTE: &'static str = "/v1/newest-commit";
}

/// Signed by the audit service.
#[derive(Debug, Serialize, Deserialize)]
pub struct CommitAnswer {
    /// What was asked.
    pub question: CommitQuestion,
    /// The highest-numbered commit that the main service or one of the user's mounts has reported; in a group, a writer's mount.
    pub newest: Option<RecordedCommit>,
    /// In a group: the highest that the user's own client has reported of that vault, as whatever it took it for.
    pub own: Option<RecordedCommit>,
    /// In a group: what each member last reported as the roster after the asker's. Each is a signed envelope, unchecked.
    pub next_rosters: Vec<String>,
}

impl Statement for CommitAnswer {
    const KIND: &'static str = "newest-commit-answer";
    const VERSION: u32 = 1;
}

/// The details of a `vault.commit` or `mount.commit` record.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RecordedCommit {
    /// Its number.
    pub sequence: u64,
    /// Its digest.
    pub commit: Hash,
    /// Its writer's term.
    pub term: RandomId,
    /// In a group, the newest roster that its reporter had seen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub roster: Option<RecordedRoster>,
}

impl RecordedCommit {
    /// The highest number that a commit can have at `time`. None passes the clock, and clocks differ.
    pub fn last_possible(time: Timestamp) -> u64 {
        time.plus(std::time::Duration::from_hours(24)).micros().unsigned_abs()
    }
}

/// One of a group's rosters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RecordedRoster {
    /// Its serial number.
    pub serial: usize,
    /// Its digest.
    pub digest: Hash,
}

impl Intake {
    /// The newest commit of `vault` on record.
    pub fn newest_commit(
        &self,
        vault: VaultId,
        group: Option<Witnesses>,
        signer: &dyn Signer,
        grant: &Signed<SenderGrant>,
    ) -> Result<CommitAnswer> {
        let question = CommitQuestion { vault, group, nonce: RandomId::generate() };
        let request = CommitRequest {
            question: Signed::sign(&question, self.site.id(), signer)?,
            grant: grant.clone(),
        };
        let call = self.endpoint.call(Method::POST, CommitRequest::ROUTE).timeout(TIMEOUT);
        let signed: Signed<CommitAnswer> = call.json(&request).receive_json()?;
        let answer = signed.verify(self.site.id(), &self.site.service(Service::Audit).signing_key)?;
        if answer.question != question {
            return Err(FailureKind::Integrity.because("the audit service's answer is to another question"));
        }
        Ok(answer.into_inner())
    }
}
