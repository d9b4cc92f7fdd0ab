//! Asks the audit service how far a vault's history has come, to expose a store that was rolled back.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, Timestamp, VaultId};
use strongroom_keys::{Service, Signed, Signer, Statement};
use strongroom_transport::Method;

use crate::delivery::TIMEOUT;
use crate::{Intake, SenderGrant};

/// How far the main service's clock may be ahead of another. One-time codes need them far closer.
const CLOCK_ALLOWANCE: Duration = Duration::from_mins(10);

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
    /// The digest of its first member list, which records of commits must name too.
    pub founding: Hash,
    /// The digest of the newest member list that the asker has.
    #[serde(rename = "roster")]
    pub member_list: Hash,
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
    /// In a group: what each member last reported as the member list after the asker's. Each is a signed envelope, unchecked.
    #[serde(rename = "next_rosters")]
    pub next_member_lists: Vec<String>,
    /// Of a personal vault: the highest renewal of its keyring that the user's own client has reported.
    #[serde(default)]
    pub renewals: u64,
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
    /// In a group, the newest member list that its reporter had seen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "roster")]
    pub member_list: Option<RecordedMemberList>,
}

impl RecordedCommit {
    /// The highest number that a commit can have at `time`. None passes the main service's clock, and clocks differ.
    pub fn last_possible(time: Timestamp) -> u64 {
        time.plus(CLOCK_ALLOWANCE).micros().unsigned_abs()
    }

    /// Whether a report of it that arrived at `received` counts at `now`.
    ///
    /// A writer who accepts a rollback must number past it, which the store allows only up to the clock. So a
    /// number counts once the clock has reached it, and one that could not have been true never does.
    pub fn counts(&self, received: Timestamp, now: Timestamp) -> bool {
        // A clock that is set back must not undo what has counted.
        self.sequence <= Self::last_possible(received).min(now.max(received).micros().unsigned_abs())
    }
}

/// One of a group's member lists.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RecordedMemberList {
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
        let own = self.as_user(grant);
        let call = own.endpoint.call(Method::POST, CommitRequest::ROUTE).timeout(TIMEOUT);
        let signed: Signed<CommitAnswer> = call.json(&request).receive_json()?;
        let answer = signed.verify(self.site.id(), &self.site.service(Service::Audit).signing_key)?;
        if answer.question != question {
            return Err(FailureKind::Integrity.because("the audit service's answer is to another question"));
        }
        Ok(answer.into_inner())
    }
}

#[test]
fn a_report_counts_once_the_clock_has_reached_its_number_unless_that_was_impossible() {
    let received = Timestamp::now();
    let at = |minutes| received.plus(Duration::from_mins(minutes));
    let counts = |number: Timestamp, now| {
        let sequence = number.micros().unsigned_abs();
        RecordedCommit { sequence, commit: Hash::ZERO, term: RandomId::generate(), member_list: None }
            .counts(received, now)
    };
    assert!(counts(at(0), at(0)) && counts(at(0), received.minus(CLOCK_ALLOWANCE)));
    assert!(!counts(at(5), at(4)) && counts(at(5), at(5)));
    assert!(!counts(at(11), at(100_000)));
}
