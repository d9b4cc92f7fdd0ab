//! Keeps asking the main service whether the vault may stay mounted.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_api::Terms;
use strongroom_audit_protocol::Event;
use strongroom_client::{Call, Method};
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Timestamp};
use strongroom_fuse::{Kernel, Recorder};

use crate::found::INTEGRITY;
use crate::group::Keeper;
use crate::opened::Opened;
use crate::output::warn_of;

const INTERVAL: Duration = Duration::from_secs(1);
const GROUP_INTERVAL: Duration = Duration::from_secs(10);
/// How long a mount goes on unconfirmed, when its session needs a code or its certification has run out.
const GRACE: Duration = Duration::from_secs(3);

pub(super) struct Watch(Arc<Shared>);

struct Shared {
    heard: Mutex<Heard>,
    /// Why the mount must end.
    verdict: OnceLock<Failure>,
    bell: Bell,
}

struct Heard {
    /// The terms that were last confirmed, and when.
    terms: Terms,
    confirmed: Instant,
    /// The refusal since then, if there was one.
    refusal: Option<Failure>,
}

impl Watch {
    /// The asking has a thread of its own, so that a silent service holds up nothing else.
    pub(super) fn start(opened: &Opened, kernel: Kernel) -> Self {
        let (terms, path) = opened.terms();
        let heard = Mutex::new(Heard { terms, confirmed: Instant::now(), refusal: None });
        let shared = Arc::new(Shared { heard, verdict: OnceLock::new(), bell: Bell::default() });
        let (watch, client, reporter) =
            (Self(shared.clone()), opened.client().clone(), opened.reporter.clone());
        thread::spawn(move || {
            while shared.bell.pause(INTERVAL) {
                match client.call(Method::GET, &path, Call::receive_json::<Terms>) {
                    Ok(terms) => {
                        reporter.name_files_by(terms.audit_files);
                        *shared.heard.lock() = Heard { terms, confirmed: Instant::now(), refusal: None };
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
        watch.enforce(opened, kernel);
        if opened.found.group.is_some() && opened.is_writable {
            watch.tend_group(opened);
        }
        watch
    }

    /// In a thread of its own, since the mount's may be busy with a snapshot for any time.
    fn enforce(&self, opened: &Opened, kernel: Kernel) {
        let (shared, vault) = (self.0.clone(), opened.vault.clone());
        thread::spawn(move || {
            while shared.bell.pause(INTERVAL / 2) {
                if shared.judge().is_some() {
                    return kernel.shut_out(&vault);
                }
            }
        });
    }

    /// The main service could keep a removal from this mount alone, which would go on writing under the old key.
    fn tend_group(&self, opened: &Opened) {
        let (shared, found, vault, reporter) =
            (self.0.clone(), opened.found.clone(), opened.vault.clone(), opened.reporter.clone());
        thread::spawn(move || {
            let mut was_behind = false;
            while shared.bell.pause(if was_behind { GRACE } else { GROUP_INTERVAL }) {
                let fork = Keeper::of(&found, &reporter).and_then(|keeper| keeper.check_for_a_fork(&vault));
                let fork = fork.err().filter(|failure| failure.kind() == FailureKind::Integrity);
                // Once may be a mount that has not heard yet that its lease was taken.
                if let Some(fork) = fork.as_ref().filter(|_| was_behind) {
                    reporter.record(Event::now(INTEGRITY).ended_by(fork));
                    return drop(shared.verdict.set(fork.clone()));
                }
                was_behind = fork.is_some();
                let is_unsettled = shared.heard.lock().terms.unsettled;
                if is_unsettled {
                    warn_of(found.again().and_then(|now| Keeper::of(&now, &reporter)?.settle()).map(drop));
                }
            }
        });
    }

    /// Why the mount must end, once it must.
    pub(super) fn verdict(&self) -> Option<Failure> {
        self.0.judge()
    }

    pub(super) fn stop(&self) {
        self.0.bell.stop();
    }
}

impl Shared {
    fn judge(&self) -> Option<Failure> {
        let heard = self.heard.lock();
        let overdue = heard.confirmed.elapsed() >= GRACE;
        let refusal = match (&heard.refusal, heard.terms.until) {
            // Whoever has just changed their second factor has a new session on its way to the home folder.
            (Some(refusal), _) if overdue || refusal.kind() == FailureKind::Denied => refusal.clone(),
            (_, Some(until)) if overdue && until <= Timestamp::now() => FailureKind::Denied.because(format!(
                "a certification, a membership or an order that it needs expired at {until}"
            )),
            _ => return self.verdict.get().cloned(),
        };
        Some(self.verdict.get_or_init(|| refusal).clone())
    }
}
