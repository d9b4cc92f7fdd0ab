//! What the browser shows of a task now.

use std::time::Duration;

use maud::{Markup, html};
use strongroom_common::dialogue::Unit;
use strongroom_common::{Reason, size};
use strongroom_pages::widgets::{name, number};
use strongroom_pages::{Form, Refused};

use super::{ANSWER_FORM, Done, Phase, Task, Work};
use crate::{Download, Request, remedy};

/// Most work ends within this, and then needs no page that says that it is under way.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) enum Screen {
    Step(String, Markup),
    /// Its address, its news and its warnings.
    Elsewhere(String, String, Vec<String>),
    /// The page that it began on, with its refusal, and its warnings.
    Origin(Box<Request>, Vec<String>),
}

fn step(title: &str, notices: &[String], content: &Markup) -> Screen {
    let card = html! { section.card.step { h1 { (name(title)) } @for line in notices { p.warning { (name(line)) } } (content) } };
    Screen::Step(title.to_owned(), card)
}

impl Task {
    pub(crate) fn screen(&self) -> Screen {
        let state = &mut self.state.lock();
        self.changed.wait_while_for(state, |state| matches!(state.phase, Phase::Working(_)), PATIENCE);
        let is_news =
            matches!(state.phase, Phase::Ended(_)) && !std::mem::replace(&mut state.is_reported, true);
        match &state.phase {
            Phase::Working(work) => step("One moment", &state.notices, &self.working(work)),
            Phase::Asking { title, content, .. } => step(title, &state.notices, content),
            Phase::Ended(Ok(Done::Last(title, content))) => step(title, &state.notices, content),
            Phase::Ended(Ok(Done::Go(to, news))) if is_news => {
                Screen::Elsewhere(to.clone(), news.clone(), state.notices.clone())
            }
            Phase::Ended(Ok(Done::Go(to, _))) => Screen::Elsewhere(to.clone(), String::new(), Vec::new()),
            Phase::Ended(Err(failure)) if failure.reason() == Reason::Cancelled => {
                Screen::Elsewhere(self.origin.address.clone(), String::new(), Vec::new())
            }
            Phase::Ended(Err(failure)) => {
                let refused = Refused { failure: remedy::plain(failure), sent: self.sent.clone() };
                Screen::Origin(
                    Request { refused: Some((self.id.to_string(), refused)), ..self.origin.clone() }.into(),
                    state.notices.clone(),
                )
            }
        }
    }

    fn working(&self, Work { instruction, progress }: &Work) -> Markup {
        let stop = Form::new(&self.address(), ANSWER_FORM, None).with("cancel", "yes");
        html! {
            div #working data-live="0.2" role="status" {
                @match (instruction, progress) {
                    (Some(instruction), _) => p.instruction { (name(instruction)) },
                    (_, Some((doing, done, total, unit))) => {
                        @let show = |amount: u64| if *unit == Unit::Bytes { size::show(amount) } else { number(amount) };
                        p { (doing) ": " (show(*done)) @if let Some(total) = total { " of " (show(*total)) } }
                        progress aria-label=(doing) value=[total.map(|_| done)] max=[total] {}
                    },
                    _ => { p { "This is under way. It goes on if you leave the page." } progress aria-label="Under way" {} },
                }
            }
            div.buttons { (stop.button("Stop")) }
            noscript { a href=(self.address()) { "See how far it has come" } }
        }
    }

    pub(crate) fn file(&self, wanted: &str) -> Option<Download> {
        let files = &self.state.lock().files;
        files.iter().find(|(name, _)| name == wanted).map(|(name, bytes)| Download::of(name, bytes.clone()))
    }

    /// What another page says of it, so that no failure goes unseen.
    pub(super) fn reminder(&self) -> Option<Markup> {
        let state = self.state.lock();
        let words = match &state.phase {
            _ if state.is_cancelled || state.is_reported => return None,
            Phase::Asking { .. } => return None,
            Phase::Working(_) => "Something that you started is still under way.",
            Phase::Ended(Ok(_)) => "Something that you started has ended.",
            Phase::Ended(Err(_)) => "Something that you started has failed.",
        };
        Some(html! { p.warning { (words) " " a href=(self.address()) { "Show it" } } })
    }
}
