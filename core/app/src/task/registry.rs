//! An app's tasks, and the way from its library to whichever of them is at work.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use maud::{Markup, html};
use parking_lot::Mutex;
use secrecy::SecretString;
use strongroom_common::dialogue::{Progress, Secret};
use strongroom_common::{Dialogue, FailureKind, Result};
use strongroom_local::secret_line;
use strongroom_pages::Fields;
use strongroom_pages::widgets::name;
use strongroom_token::TOUCH_PROMPT;

use super::{Done, Phase, Task, Wanted};
use crate::{Request, remedy};

const MAX_TASKS: usize = 32;
const MAX_NOTICES: usize = 50;
/// How the lines of a login's news start. The first page shows the same better.
const SHOWN_ELSEWHERE: [&str; 3] = ["Announcement from ", "  | ", "Flags that wait"];

thread_local! {
    static CURRENT: RefCell<Option<Arc<Task>>> = const { RefCell::new(None) };
}

/// An app's tasks. It is the [`Dialogue`] that the app's library is given.
pub struct Tasks {
    /// Oldest first.
    all: Mutex<VecDeque<Arc<Task>>>,
    /// For the next page: each line, and whether it is good news.
    notices: Mutex<Vec<(String, bool)>>,
    /// One clock stops while the computer sleeps, and the other can be set back.
    last_activity: Mutex<(Instant, SystemTime)>,
    passphrase_file: Option<PathBuf>,
}

impl Tasks {
    /// With a `passphrase_file`, the passphrase is read from there as the command line would read it.
    pub fn new(passphrase_file: Option<&Path>) -> Arc<Self> {
        Arc::new(Self {
            all: Mutex::default(),
            notices: Mutex::default(),
            last_activity: Mutex::new((Instant::now(), SystemTime::now())),
            passphrase_file: passphrase_file.map(Path::to_owned),
        })
    }

    /// Whether unlocking needs nothing typed.
    pub fn has_passphrase_file(&self) -> bool {
        self.passphrase_file.is_some()
    }

    pub(crate) fn start(
        &self,
        origin: Request,
        mut sent: Fields,
        work: impl Fn(&Task) -> Result<Done> + Send + 'static,
    ) -> Result<Arc<Task>> {
        self.find(sent.get(Request::EARLIER_TASK)).inspect(|earlier| sent.keep_uploads_of(&earlier.sent));
        // One that waits for a secret may hold what this one needs.
        self.cancel_those_that_want(&[Wanted::Secret, Wanted::LoginCode]);
        let (task, mut all) = (Arc::new(Task::new(origin, sent)), self.all.lock());
        if all.len() >= MAX_TASKS {
            let oldest = all.iter().position(|task| !task.is_working());
            let oldest = oldest.and_then(|oldest| all.remove(oldest));
            oldest
                .ok_or_else(|| {
                    FailureKind::Unavailable.because("too much is under way; wait for some of it to end")
                })?
                .cancel();
        }
        all.push_back(task.clone());
        let own = task.clone();
        std::thread::Builder::new().spawn(move || {
            CURRENT.set(Some(own.clone()));
            let outcome = own.retrying(|| work(&own));
            let mut state = own.state.lock();
            (state.passphrase, state.answered, state.to_repeat) = Default::default();
            drop(state);
            own.enter(Phase::Ended(outcome));
        })?;
        Ok(task)
    }

    pub(crate) fn find(&self, id: &str) -> Option<Arc<Task>> {
        self.all.lock().iter().find(|task| Ok(task.id) == id.parse()).cloned()
    }

    fn cancel_those_that_want(&self, these: &[Wanted]) {
        for task in self.all.lock().iter() {
            let is_meant =
                matches!(&task.state.lock().phase, Phase::Asking { wanted, .. } if these.contains(wanted));
            if is_meant {
                task.cancel();
            }
        }
    }

    /// Frees the library for a page, if a login that the user has walked away from is holding it.
    pub(crate) fn abandon_logins(&self) {
        self.cancel_those_that_want(&[Wanted::LoginCode]);
    }

    /// Cancels every task, and forgets all that they have to show. Returns once they have ended, or after `patience`.
    pub(crate) fn clear(&self, patience: Duration) {
        let (all, deadline) = (std::mem::take(&mut *self.all.lock()), Instant::now() + patience);
        all.iter().for_each(|task| task.cancel());
        for task in all {
            task.changed.wait_while_until(
                &mut task.state.lock(),
                |state| !matches!(state.phase, Phase::Ended(_)),
                deadline,
            );
        }
        self.notices.lock().clear();
    }

    /// Cancels and forgets every task but the caller's own, since one that waits for an answer may hold keys.
    pub fn forget_others(&self) {
        let own = CURRENT.with_borrow(|task| task.as_ref().map(|task| task.id));
        self.all.lock().retain(|task| {
            if Some(task.id) != own {
                task.cancel();
            }
            Some(task.id) == own
        });
    }

    /// Puts off the idle lock.
    pub fn note_activity(&self) {
        *self.last_activity.lock() = (Instant::now(), SystemTime::now());
    }

    /// How long neither the user nor a task has done anything.
    pub(crate) fn idle_for(&self) -> Duration {
        if self.all.lock().iter().any(|task| task.is_working()) {
            self.note_activity();
        }
        let (instant, time) = *self.last_activity.lock();
        instant.elapsed().max(time.elapsed().unwrap_or_default())
    }

    /// Has the next page show a warning.
    pub fn warn(&self, line: String) {
        self.tell(line, false);
    }

    pub(crate) fn tell(&self, line: String, is_good: bool) {
        let (mut notices, notice) = (self.notices.lock(), (line, is_good));
        if !notice.0.is_empty() && notices.len() < MAX_NOTICES && !notices.contains(&notice) {
            notices.push(notice);
        }
    }

    /// The news that waits, which is shown once, and reminders of tasks.
    pub(crate) fn take_notices(&self) -> Markup {
        let notices = std::mem::take(&mut *self.notices.lock());
        html! {
            @for (line, is_good) in notices { p.news[is_good].warning[!is_good] role="status" { (name(&line)) } }
            @for reminder in self.all.lock().iter().filter_map(|task| task.reminder()) { (reminder) }
        }
    }
}

impl Task {
    /// One that waits for a token or a touch waits for a person.
    fn is_working(&self) -> bool {
        matches!(&self.state.lock().phase, Phase::Working(work) if work.instruction.is_none())
    }
}

impl Dialogue for Tasks {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        let from_file = || {
            let file =
                self.passphrase_file.as_ref().filter(|_| matches!(wanted, Secret::Passphrase { .. }))?;
            secret_line::read(file).inspect_err(|failure| self.warn(failure.to_string())).ok()
        };
        match CURRENT.with_borrow(Clone::clone) {
            Some(task) => task.secret(wanted, from_file),
            None => Err(FailureKind::LoginRequired.because("the app must be unlocked again")),
        }
    }

    fn notice(&self, line: &dyn Display) {
        let line = line.to_string();
        if line.starts_with(TOUCH_PROMPT) {
            // It comes from a thread of the token's own.
            let all = self.all.lock();
            let working = all.iter().rev().find(|task| matches!(task.state.lock().phase, Phase::Working(_)));
            working.inspect(|task| task.instruct("Touch your YubiKey now."));
        } else if !SHOWN_ELSEWHERE.iter().any(|start| line.starts_with(start)) {
            let line = remedy::without_commands(&line);
            let Some(task) = CURRENT.with_borrow(Clone::clone) else { return self.warn(line) };
            let notices = &mut task.state.lock().notices;
            if notices.len() < MAX_NOTICES && !notices.contains(&line) {
                notices.push(line);
            }
        }
    }

    fn progress(&self, progress: Progress<'_>) -> Result<()> {
        CURRENT.with_borrow(Clone::clone).map_or(Ok(()), |task| task.report(progress))
    }
}
