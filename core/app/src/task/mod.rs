//! One piece of work that a form has started, and the step of it that the browser shows.

mod registry;
mod screen;
mod secrets;

use std::time::Duration;

use maud::{Markup, html};
use parking_lot::{Condvar, Mutex};
use secrecy::SecretString;
use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{Failure, Hash, RandomId, Reason, Result};
use strongroom_pages::widgets::link;
use strongroom_pages::{Fields, Form};

pub use self::registry::Tasks;
pub(crate) use self::screen::Screen;
use crate::{Request, remedy, tokens};

/// The name of the form in which a step is answered.
const ANSWER_FORM: &str = "answer";
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// How a task has ended well.
#[derive(Clone)]
pub enum Done {
    /// The browser goes to this address, which shows this sentence unless it is empty.
    Go(String, String),
    /// A last step, with this title, says what has happened and what comes next.
    Last(String, Markup),
}

/// A question for the user.
pub struct Step<'a> {
    /// What is asked.
    pub title: &'a str,
    /// The button that goes on.
    pub button: &'a str,
    /// An earlier answer, with which its form starts filled in.
    pub earlier: Option<&'a Fields>,
}

impl<'a> Step<'a> {
    /// One whose form starts empty.
    pub fn new(title: &'a str, button: &'a str) -> Self {
        Self { title, button, earlier: None }
    }
}

enum Phase {
    Working(Work),
    Asking { title: String, content: Markup, wanted: Wanted },
    Ended(Result<Done>),
}

#[derive(Default)]
struct Work {
    /// What the user must do with their hands, such as touch a token.
    instruction: Option<String>,
    progress: Option<(String, u64, Option<u64>, Unit)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Answer,
    Secret,
    /// A library waits for it in the middle of a login, and its other callers wait too.
    LoginCode,
}

struct State {
    phase: Phase,
    /// Counts the questions, so that an answer meets only the one that was on the screen.
    question: u64,
    answer: Option<Fields>,
    is_cancelled: bool,
    /// Whether the browser has been told how it ended.
    is_reported: bool,
    notices: Vec<String>,
    files: Vec<(String, Vec<u8>)>,
    /// The answers of this attempt, and of the one before, each with the hash of its question.
    answered: Vec<(Hash, Fields)>,
    to_repeat: Vec<(Hash, Fields)>,
    /// A passphrase that was typed before it was asked for.
    passphrase: Option<SecretString>,
    secrets_taken: u32,
    /// Why the last secret was refused.
    wrong_secret: Option<Failure>,
}

/// One piece of work that a form has started.
pub struct Task {
    id: RandomId,
    /// The page that the form was on.
    pub origin: Request,
    /// What the form had.
    pub sent: Fields,
    state: Mutex<State>,
    changed: Condvar,
}

fn cancelled() -> Failure {
    Reason::Cancelled.because("it was cancelled")
}

fn is_wrong_secret(failure: &Failure) -> bool {
    matches!(
        failure.reason(),
        Reason::WrongPassphrase | Reason::WrongPin | Reason::WrongCode | Reason::CodeUsed
    )
}

impl Task {
    fn new(origin: Request, mut sent: Fields) -> Self {
        let passphrase = sent.take("passphrase").map(|typed| typed.as_str().into());
        let state = State {
            phase: Phase::Working(Work::default()),
            question: 0,
            answer: None,
            is_cancelled: false,
            is_reported: false,
            notices: Vec::new(),
            files: Vec::new(),
            answered: Vec::new(),
            to_repeat: Vec::new(),
            passphrase,
            secrets_taken: 0,
            wrong_secret: None,
        };
        Self { id: RandomId::generate(), origin, sent, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(crate) fn address(&self) -> String {
        link("task", &[("id", &self.id.to_string())])
    }

    fn enter(&self, phase: Phase) {
        self.state.lock().phase = phase;
        self.changed.notify_all();
    }

    /// Ends well, on the page that the form was on.
    pub fn back(&self, news: impl Into<String>) -> Result<Done> {
        Ok(Done::Go(self.origin.address.clone(), news.into()))
    }

    /// Shows a form until `accept` takes its answer. After a refusal it is shown again, with the cause and with what was typed.
    pub fn ask<T>(
        &self,
        step: Step,
        fields: impl Fn(&Form) -> Markup,
        mut accept: impl FnMut(&Fields) -> Result<T>,
    ) -> Result<T> {
        let question =
            Hash::of(html! { (step.title) (fields(&Form::new("", ANSWER_FORM, None))) }.0.as_bytes());
        let mut repeated = {
            let earlier = &mut self.state.lock().to_repeat;
            earlier.iter().position(|(asked, _)| *asked == question).map(|found| earlier.remove(found).1)
        };
        let (mut typed, mut problem) = (step.earlier.cloned(), None);
        loop {
            let mut answer = match repeated.take() {
                Some(answer) => answer,
                None => {
                    self.await_answer(&step, &fields, typed.as_ref(), problem.as_ref(), Wanted::Answer)?
                }
            };
            typed.iter().for_each(|earlier| answer.keep_uploads_of(earlier));
            match self.retrying(|| accept(&answer)) {
                Ok(value) => {
                    self.state.lock().answered.push((question, answer));
                    return Ok(value);
                }
                Err(failure) if failure.reason() == Reason::Cancelled => return Err(failure),
                Err(failure) => (typed, problem) = (Some(answer), Some(failure)),
            }
        }
    }

    /// Like [`Task::ask`], for secrets: the answer is neither kept nor tried a second time.
    pub(crate) fn ask_afresh<T>(
        &self,
        step: Step,
        fields: impl Fn(&Form) -> Markup,
        accept: impl Fn(&Fields) -> Result<T>,
    ) -> Result<T> {
        let mut problem = None;
        loop {
            match accept(&self.await_answer(&step, &fields, None, problem.as_ref(), Wanted::Secret)?) {
                Err(failure) => problem = Some(failure),
                accepted => return accepted,
            }
        }
    }

    /// Shows what is about to happen, and returns once the user agrees.
    pub fn confirm(&self, title: &str, content: &Markup, button: &str) -> Result<()> {
        self.ask(Step::new(title, button), |_| content.clone(), |_| Ok(()))
    }

    fn await_answer(
        &self,
        step: &Step,
        fields: &dyn Fn(&Form) -> Markup,
        typed: Option<&Fields>,
        problem: Option<&Failure>,
        wanted: Wanted,
    ) -> Result<Fields> {
        let question = self.state.lock().question + 1;
        let form = Form::new(&self.address(), ANSWER_FORM, None).holding(typed).with("question", question);
        let buttons = html! { div.buttons { button.primary { (step.button) } button name="cancel" value="yes" formnovalidate { "Cancel" } } };
        let content = html! {
            @if let Some(problem) = problem { (remedy::problem(problem)) }
            (form.show("stack", &html! { (fields(&form)) (buttons) }))
        };
        let mut state = self.state.lock();
        (state.question, state.phase) =
            (question, Phase::Asking { title: step.title.to_owned(), content, wanted });
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |state| state.answer.is_none() && !state.is_cancelled);
        state.answer.take().filter(|_| !state.is_cancelled).ok_or_else(cancelled)
    }

    /// Takes the browser's answer. One to an earlier question, as from a double click, is dropped.
    pub(crate) fn answer(&self, sent: Fields) {
        if sent.has("cancel") {
            return self.cancel();
        }
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Asking { .. }) && sent.number("question") == Ok(Some(state.question))
        {
            (state.answer, state.phase) = (Some(sent), Phase::Working(Work::default()));
            self.changed.notify_all();
        }
    }

    /// Ends it at its next question or report of progress.
    fn cancel(&self) {
        let mut state = self.state.lock();
        state.is_cancelled = true;
        if matches!(state.phase, Phase::Asking { .. }) {
            state.phase = Phase::Working(Work::default());
        }
        self.changed.notify_all();
    }

    /// Runs `work` again after a wrong secret, or once a token that it needs has been plugged in or unblocked.
    ///
    /// A question that comes out word for word as before keeps its answer, so nothing is typed twice.
    pub fn retrying<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let answered = self.state.lock().answered.len();
        loop {
            let secrets_taken = self.state.lock().secrets_taken;
            match work() {
                Err(failure)
                    if is_wrong_secret(&failure) && self.state.lock().secrets_taken > secrets_taken =>
                {
                    self.state.lock().wrong_secret = Some(failure);
                }
                Err(failure) if failure.reason() == Reason::PinBlocked => tokens::unblock(self, failure)?,
                Err(failure) if failure.reason() == Reason::TokenAbsent => {
                    let before = strongroom_token::survey()?.0;
                    self.wait_for(&remedy::token_wanted(&failure), || {
                        Ok(strongroom_token::survey()?
                            .0
                            .iter()
                            .any(|serial| !before.contains(serial))
                            .then_some(()))
                    })?;
                }
                outcome => return outcome,
            }
            let mut state = self.state.lock();
            state.to_repeat = state.answered.split_off(answered);
        }
    }

    /// Shows `instruction` until `probe` finds something.
    pub fn wait_for<T>(&self, instruction: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(found) = probe()? {
                self.enter(Phase::Working(Work::default()));
                return Ok(found);
            }
            self.instruct(instruction);
            let mut state = self.state.lock();
            self.changed.wait_while_for(&mut state, |state| !state.is_cancelled, LOOK_AGAIN);
            if state.is_cancelled {
                return Err(cancelled());
            }
        }
    }

    fn instruct(&self, instruction: &str) {
        if let Phase::Working(work) = &mut self.state.lock().phase {
            work.instruction = Some(instruction.to_owned());
        }
    }

    /// Shows how far it has come. It fails once the user has asked to stop.
    pub fn report(&self, Progress { task, done, total, unit }: Progress<'_>) -> Result<()> {
        let mut state = self.state.lock();
        state.phase =
            Phase::Working(Work { instruction: None, progress: Some((task.to_owned(), done, total, unit)) });
        if state.is_cancelled { Err(cancelled()) } else { Ok(()) }
    }

    /// A button that saves `bytes` as a file, for a step of this task.
    pub fn offer(&self, name: &str, bytes: Vec<u8>, label: &str) -> Markup {
        let files = &mut self.state.lock().files;
        files.retain(|(other, _)| other != name);
        files.push((name.to_owned(), bytes));
        html! { p { a.button.primary href=(link("task", &[("id", &self.id.to_string()), ("file", name)])) download { (label) } } }
    }

    /// Drops the library's notices so far, which the task has put in its own words.
    pub fn forget_notices(&self) {
        self.state.lock().notices.clear();
    }
}

#[cfg(test)]
mod tests;
