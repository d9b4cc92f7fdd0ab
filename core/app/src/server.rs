//! Leads a browser's request through the guard to a page or a task.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{self, FromRequest};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use parking_lot::Mutex;
use serde_json::json;
use strongroom_common::{Failure, FailureKind, RandomId, Result, text};
use strongroom_daemon::{Body, Json, Peer, Refusal, blocking};
use strongroom_pages::guard::{self, Admitted, AppGuard};
use strongroom_pages::widgets::{capital, name, problem};
use strongroom_pages::{Fields, Form, Frame, Submissions, asset, status_of};
use tokio::sync::Notify;

use crate::task::Screen;
use crate::{Face, Request, Shown, Tasks, no_such_page, remedy};

/// A roster of 32 MiB with its mapping.
pub(crate) const MAX_BODY_BYTES: usize = 33 << 20;
/// A page's script sends it when it looks for news. That is not the user's doing.
const BACKGROUND: &str = "x-background";
/// How long locking waits for work that is under way.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const UNLOCK_FORM: &str = "unlock";

pub(crate) struct Server {
    pub(crate) face: Arc<dyn Face>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) guard: AppGuard,
    pub(crate) submissions: Submissions,
    /// When a page was last known to be open.
    pub(crate) last_heard: Mutex<Instant>,
    pub(crate) quit: Notify,
    /// By this a page tells the app's answers from those of whoever has its port later.
    pub(crate) run: RandomId,
}

enum Sent {
    Nothing { is_background: bool },
    Form(Fields),
    Bytes(axum::body::Bytes),
}

impl Server {
    pub(crate) async fn answer(self: Arc<Self>, peer: Peer, http: extract::Request) -> Response {
        let mut response = match self.guard.admit(peer, http.method(), http.uri(), http.headers()) {
            Ok(Admitted::Page(page)) => {
                ([("x-app-run", self.run.to_string())], self.read_and_answer(page, http).await)
                    .into_response()
            }
            Ok(Admitted::Arrival { cookie, first_page }) => {
                let server = self.clone();
                let start = blocking(move || server.arrive()).await;
                start
                    .map(|page| ([(header::SET_COOKIE, cookie)], Redirect::to(&(first_page + &page))))
                    .into_response()
            }
            Err(failure) => {
                (StatusCode::FORBIDDEN, format!("{}.\n", capital(&failure.to_string()))).into_response()
            }
        };
        guard::protect(&mut response, false);
        response
    }

    /// With a passphrase file there is nothing to ask, so the app unlocks as the browser arrives.
    fn arrive(&self) -> Result<String> {
        self.tasks.note_activity();
        if !self.tasks.has_passphrase_file() || !self.face.needs_keys("") || self.face.detour("").is_some() {
            return Ok(String::new());
        }
        let first = Request {
            page: String::new(),
            query: Fields::default(),
            address: "./".to_owned(),
            refused: None,
        };
        self.start(first, Fields::parse(format!("{}={UNLOCK_FORM}", Form::NAME_FIELD).as_bytes())?)
    }

    async fn read_and_answer(
        self: Arc<Self>,
        page: String,
        http: extract::Request,
    ) -> Result<Response, Refusal> {
        *self.last_heard.lock() = Instant::now();
        let query = http.uri().query().unwrap_or_default();
        // With "./", no page's name can pass for a scheme or a host.
        let address = format!("./{page}{}{query}", if query.is_empty() { "" } else { "?" });
        let request = Request { page, query: Fields::parse(query.as_bytes())?, address, refused: None };
        let are_bytes =
            http.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/octet-stream");
        let sent = match *http.method() {
            Method::GET => Sent::Nothing { is_background: http.headers().contains_key(BACKGROUND) },
            Method::POST if are_bytes => Sent::Bytes(Body::from_request(http, &()).await?.0),
            Method::POST => match Fields::of_form(http).await {
                Ok(fields) => Sent::Form(fields),
                Err(failure) => return Ok(self.failure_page(&failure)),
            },
            _ => return Err(no_such_page().into()),
        };
        blocking(move || {
            if !matches!(sent, Sent::Nothing { is_background: true }) {
                self.tasks.note_activity();
            }
            Ok(match sent {
                Sent::Nothing { is_background } => self.get(&request, is_background),
                Sent::Form(fields) => {
                    self.post(request, fields).unwrap_or_else(|failure| self.failure_page(&failure))
                }
                Sent::Bytes(bytes) => {
                    Json(self.receive(&request, &bytes).map_err(|failure| remedy::plain(&failure))?)
                        .into_response()
                }
            })
        })
        .await
    }

    fn is_locked_for(&self, page: &str) -> bool {
        self.face.needs_keys(page) && self.face.unlocked_for().is_none()
    }

    pub(crate) fn lock(&self) {
        self.tasks.clear(LOCK_PATIENCE);
        self.submissions.clear();
        self.face.lock();
    }

    fn receive(&self, request: &Request, bytes: &[u8]) -> Result<serde_json::Value> {
        match self.is_locked_for(&request.page) {
            true => Err(FailureKind::LoginRequired.because("the app has been locked")),
            false => self.face.receive(request, bytes),
        }
    }

    fn get(&self, request: &Request, is_background: bool) -> Response {
        let script = |text: String| ([(header::CONTENT_TYPE, "text/javascript")], text).into_response();
        match (request.page.as_str(), self.face.script()) {
            ("app.js", _) => script(include_str!("../assets/app.js").replace("{run}", &self.run.to_string())),
            ("own.js", Some(text)) => script(text.to_owned()),
            ("pulse", _) => Json(json!({ "locked": self.face.unlocked_for().is_none() })).into_response(),
            ("task", _) => self.show_task(request, is_background),
            (page, _) => asset(page).unwrap_or_else(|| self.show(request, is_background)),
        }
    }

    fn show_task(&self, request: &Request, is_background: bool) -> Response {
        let Some(task) = self.tasks.find(request.query.get("id")) else {
            return Redirect::to("./").into_response();
        };
        if request.query.has("file") {
            let file = task.file(request.query.get("file"));
            return file.map_or_else(|| self.failure_page(&no_such_page()), |file| file.respond(&self.tasks));
        }
        match task.screen() {
            Screen::Step(title, content) => {
                self.framed(html! {}, None, |frame| frame.page("", &title, &content))
            }
            Screen::Elsewhere(address, news, warnings) => {
                self.tasks.tell(news, true);
                warnings.into_iter().for_each(|line| self.tasks.warn(line));
                Redirect::to(&address).into_response()
            }
            // The script is about to load it for good, and the page may be costly to make.
            Screen::Origin(..) if is_background => StatusCode::NO_CONTENT.into_response(),
            Screen::Origin(origin, warnings) => {
                warnings.into_iter().for_each(|line| self.tasks.warn(line));
                self.show(&origin, false)
            }
        }
    }

    fn show(&self, request: &Request, is_background: bool) -> Response {
        let refusal = request.refused.as_ref().map(|(_, refused)| &refused.failure);
        if let Some(page) = self.face.detour(&request.page) {
            refusal.inspect(|failure| self.tasks.warn(capital(&failure.to_string()) + "."));
            return Redirect::to(page).into_response();
        }
        if !is_background {
            self.tasks.abandon_logins();
        }
        let shown = (!self.is_locked_for(&request.page)).then(|| self.face.show(request));
        let notices = || {
            html! {
                @if let Some(failure) = refusal { (problem(failure)) }
                @if !is_background { (self.tasks.take_notices()) }
            }
        };
        let address = refusal.map(|_| request.address.as_str());
        let page = match shown {
            Some(Ok(Shown::Page(section, title, content))) => {
                self.framed(notices(), address, |frame| frame.page(section, &title, &content))
            }
            Some(Ok(Shown::Redirect(address))) => return Redirect::to(&address).into_response(),
            Some(Ok(Shown::Unchanged)) => return StatusCode::NOT_MODIFIED.into_response(),
            Some(Ok(Shown::Download(file))) => return file.respond(&self.tasks),
            Some(Err(failure))
                if !matches!(failure.kind(), FailureKind::LoginRequired | FailureKind::CodeRequired) =>
            {
                return self.failure_page(refusal.unwrap_or(&failure));
            }
            locked => {
                if locked.is_some() {
                    self.tasks.forget_others();
                    self.face.lock();
                }
                let content = html! { (self.face.unlock_page(&request.form(UNLOCK_FORM))) (quit_button()) };
                self.framed(notices(), address, |frame| frame.door("Locked", &content))
            }
        };
        (status_of(refusal), page).into_response()
    }

    fn post(&self, request: Request, sent: Fields) -> Result<Response> {
        let go = |address: &str| Redirect::to(address).into_response();
        match request.page.as_str() {
            "task" => {
                self.tasks.find(request.query.get("id")).inspect(|task| task.answer(sent));
                Ok(go(&request.address))
            }
            "lock" => {
                self.lock();
                Ok(go("./"))
            }
            "quit" => {
                self.quit.notify_one();
                // Nothing will be there to serve a style sheet.
                Ok("The app has closed, and you can close this tab.\n".into_response())
            }
            _ => self.submissions.once("", &sent, || self.start(request, sent.clone()).map(|task| go(&task))),
        }
    }

    /// Returns the task's address. A form that comes while the app is locked unlocks it first, and so is not lost.
    fn start(&self, origin: Request, sent: Fields) -> Result<String> {
        let face = self.face.clone();
        let task = self.tasks.start(origin, sent, move |task| {
            if face.needs_keys(&task.origin.page) && face.unlocked_for().is_none() {
                face.unlock(task)?;
            }
            match task.sent.get(Form::NAME_FIELD) {
                UNLOCK_FORM => task.back(""),
                form => face.act(form, task),
            }
        });
        task.map(|task| task.address())
    }

    fn failure_page(&self, failure: &Failure) -> Response {
        let title = "That did not work";
        let content = html! { section.card.step { h1 { (title) } (remedy::problem(failure)) p { a href="./" { "To the first page" } } } };
        (status_of(Some(failure)), self.framed(html! {}, None, |frame| frame.page("", title, &content)))
            .into_response()
    }

    fn framed(
        &self,
        notices: Markup,
        address: Option<&str>,
        make: impl FnOnce(&Frame) -> Response,
    ) -> Response {
        let corner = html! {
            @if let Some(who) = self.face.unlocked_for() {
                span #unlocked { (name(&text::inert(&who))) }
                (Form::new("lock", "lock", None).button("Lock the app"))
            }
            (quit_button())
        };
        let scripts: &[&str] = if self.face.script().is_some() { &["app.js", "own.js"] } else { &["app.js"] };
        let sections = self.face.sections();
        make(&Frame {
            product: self.face.product(),
            root: "./",
            scripts,
            sections: &sections,
            corner,
            notices,
            address,
        })
    }
}

fn quit_button() -> Markup {
    Form::new("quit", "quit", None).button("Quit")
}
