//! Keeps asking the main service whether the vault may stay open.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_access::Recorder;
use strongroom_api::{AccessConditions, routes};
use strongroom_audit_protocol::Event;
use strongroom_client::{Call, Method};
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Timestamp};

use crate::found::INTEGRITY;
use crate::group::GroupManager;
use crate::open_vault::OpenVault;
use crate::warn_of;

const INTERVAL: Duration = Duration::from_secs(1);
const UPKEEP_INTERVAL: Duration = Duration::from_secs(10);
/// How long a mount goes on unconfirmed, when its session needs a code or its certification has run out.
const GRACE: Duration = Duration::from_secs(3);

/// Finds out when access to an open vault has ended.
pub struct Watch(Arc<Shared>);

struct Shared {
    heard: Mutex<Heard>,
    /// Why the vault must be closed.
    verdict: OnceLock<Failure>,
    bell: Bell,
}

struct Heard {
    /// The access conditions that were last confirmed, and when.
    conditions: AccessConditions,
    confirmed: Instant,
    /// The refusal since then, if there was one.
    refusal: Option<Failure>,
}

impl Watch {
    /// Calls `cut_off` with the verdict once there is one.
    ///
    /// The asking has a thread of its own, so that a silent service holds up nothing else.
    pub fn start(opened: &OpenVault, cut_off: impl FnOnce(Failure) + Send + 'static) -> Self {
        let conditions = opened.found.conditions;
        let path =
            format!("{}?write={}", routes::fill(routes::CONDITIONS, &[&opened.id()]), opened.is_writable());
        let heard = Mutex::new(Heard { conditions, confirmed: Instant::now(), refusal: None });
        let shared = Arc::new(Shared { heard, verdict: OnceLock::new(), bell: Bell::default() });
        let (watch, client, reporter) =
            (Self(shared.clone()), opened.client().clone(), opened.reporter.clone());
        thread::spawn(move || {
            while shared.bell.pause(INTERVAL) {
                match client.call(Method::GET, &path, Call::receive_json::<AccessConditions>) {
                    Ok(conditions) => {
                        reporter.name_files_by(conditions.audit_files);
                        *shared.heard.lock() = Heard { conditions, confirmed: Instant::now(), refusal: None };
                    }
                    Err(refusal)
                        if matches!(refusal.kind(), FailureKind::Denied | FailureKind::CodeRequired) =>
                    {
                        shared.heard.lock().refusal = Some(refusal);
                    }
                    // An outage is ridden out.
                    Err(_) => {}
                }
            }
        });
        watch.enforce(cut_off);
        match (&opened.found.group, opened.is_writable()) {
            (Some(_), true) => watch.tend_group(opened),
            (None, true) => watch.tend_own_vault(opened),
            (_, false) => {}
        }
        watch
    }

    /// In a thread of its own, since the mount's may be busy with a snapshot for any time.
    fn enforce(&self, cut_off: impl FnOnce(Failure) + Send + 'static) {
        let shared = self.0.clone();
        thread::spawn(move || {
            while shared.bell.pause(INTERVAL / 2) {
                if let Some(verdict) = shared.judge() {
                    return cut_off(verdict);
                }
            }
        });
    }

    /// The main service could keep a removal from this mount alone, which would go on writing under the old key.
    fn tend_group(&self, opened: &OpenVault) {
        let (shared, found, vault, reporter) =
            (self.0.clone(), opened.found.clone(), opened.vault.clone(), opened.reporter.clone());
        thread::spawn(move || {
            let mut was_behind = false;
            while shared.bell.pause(if was_behind { GRACE } else { UPKEEP_INTERVAL }) {
                let fork =
                    GroupManager::of(&found, &reporter).and_then(|manager| manager.check_for_a_fork(&vault));
                let fork = fork.err().filter(|failure| failure.kind() == FailureKind::Integrity);
                // Once may be a mount that has not heard yet that its lease was taken.
                if let Some(fork) = fork.as_ref().filter(|_| was_behind) {
                    reporter.record(Event::now(INTEGRITY).ended_by(fork));
                    return drop(shared.verdict.set(fork.clone()));
                }
                was_behind = fork.is_some();
                let AccessConditions { unsettled, needs_new_epoch, .. } = shared.heard.lock().conditions;
                if unsettled || needs_new_epoch {
                    warn_of(
                        found.again().and_then(|now| GroupManager::of(&now, &reporter)?.settle()).map(drop),
                    );
                }
            }
        });
    }

    /// A delegation may be revoked with no client there to start the epoch, as by a change of second factor.
    fn tend_own_vault(&self, opened: &OpenVault) {
        let (shared, found, reporter) = (self.0.clone(), opened.found.clone(), opened.reporter.clone());
        thread::spawn(move || {
            while shared.bell.pause(UPKEEP_INTERVAL) {
                let needs_new_epoch = shared.heard.lock().conditions.needs_new_epoch;
                if needs_new_epoch {
                    warn_of(found.renew(&reporter, false));
                }
            }
        });
    }

    /// Why the vault must be closed, once it must.
    pub fn verdict(&self) -> Option<Failure> {
        self.0.judge()
    }

    /// Ends its threads.
    pub fn stop(&self) {
        self.0.bell.stop();
    }
}

impl Shared {
    fn judge(&self) -> Option<Failure> {
        let heard = self.heard.lock();
        let overdue = heard.confirmed.elapsed() >= GRACE;
        let refusal = match (&heard.refusal, heard.conditions.until) {
            // Whoever has just changed their second factor has a new session on its way to the home folder.
            (Some(refusal), _) if overdue || refusal.kind() == FailureKind::Denied => refusal.clone(),
            (_, Some(until)) if overdue && until <= Timestamp::now() => FailureKind::Denied.because(format!(
                "a certification, a membership, a delegation or an order that it needs expired at {until}"
            )),
            _ => return self.verdict.get().cloned(),
        };
        Some(self.verdict.get_or_init(|| refusal).clone())
    }
}
