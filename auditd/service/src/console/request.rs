//! A browser's request: its fields, its session, and the checks that it came from the console's own pages.

use std::cell::OnceCell;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::{Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use strongroom_audit_protocol::Event;
use strongroom_common::{Failure, FailureKind, Result, Token};
use strongroom_daemon::{Peer, Reply};
use strongroom_pages::{Fields, Form, Refused, guard};

use crate::access::Caller;
use crate::actions;
use crate::recorder::Recorder;

const FORM_KEY: &str = "form-key";

/// All fields but `settings`, as conditions of a search. A misspelt one stays, to be refused: passing it over would widen the answer.
pub(super) fn conditions<'a>(fields: &'a Fields, settings: &[&str]) -> Vec<(&'a str, &'a str)> {
    fields.pairs().filter(|(key, value)| !settings.contains(key) && !value.is_empty()).collect()
}

/// A request from anyone.
pub(super) struct PageRequest {
    pub(super) recorder: Arc<Recorder>,
    pub(super) peer: Peer,
    pub(super) fields: Fields,
    pub(super) is_form: bool,
    /// Its path and query.
    pub(super) address: String,
    cookie: Option<Token>,
    has_tls: bool,
    is_from_own_page: bool,
}

/// A request in an auditor's session.
pub(super) struct SessionRequest {
    request: PageRequest,
    pub(super) caller: Caller,
    pub(super) session: Token,
    /// Set when the page is shown because its form was refused.
    pub(super) refused: Option<Refused>,
    shown_address: OnceCell<String>,
}

impl Deref for SessionRequest {
    type Target = PageRequest;

    fn deref(&self) -> &PageRequest {
        &self.request
    }
}

impl SessionRequest {
    /// Only a page that was made for this session can know it.
    fn form_key(&self) -> blake3::Hash {
        blake3::Hasher::new_derive_key("strongroom console form key 1")
            .update(self.session.expose().as_bytes())
            .finalize()
    }

    /// A form of this session's that changes something.
    pub(super) fn form(&self, action: &str, name: &str) -> Form<'_> {
        Form::new(action, name, self.refused.as_ref()).with(FORM_KEY, self.form_key())
    }

    /// Turns a form's request into one for the page that the form is on.
    pub(super) fn refused_for(mut self, failure: Failure) -> Self {
        let query = self.address.split_once('?').and_then(|(_, query)| Fields::parse(query.as_bytes()).ok());
        let sent = std::mem::replace(&mut self.request.fields, query.unwrap_or_default());
        Self { refused: Some(Refused { failure, sent }), ..self }
    }

    /// Has the browser show `address` as the page's, for a reload and for copying.
    pub(super) fn show_address(&self, address: String) {
        self.shown_address.get_or_init(|| address);
    }

    pub(super) fn address_to_show(&self) -> Option<String> {
        self.shown_address.get().cloned()
    }

    /// Records a look at a page that is no search.
    pub(super) fn record_view(&self, page: &str) -> Result<()> {
        self.recorder.record_reading(self.peer, self.caller.event(actions::VIEW).on(page)).map(drop)
    }
}

impl PageRequest {
    pub(super) async fn read(http: Request, recorder: Arc<Recorder>, has_tls: bool) -> Reply<Self> {
        let (mut parts, body) = http.into_parts();
        let (peer, is_form) =
            (Peer::from_request_parts(&mut parts, &()).await?, parts.method == Method::POST);
        let cookie = guard::cookies(&parts.headers, &cookie_name(&recorder, has_tls)).next();
        let (is_from_own_page, uri) = (guard::is_from_own_page(&parts.headers, has_tls), parts.uri.clone());
        let fields = match is_form {
            true => Fields::of_form(Request::from_parts(parts, body)).await?,
            false => Fields::parse(uri.query().unwrap_or_default().as_bytes())?,
        };
        let address = uri.path_and_query().map_or("/", |address| address.as_str()).to_owned();
        Ok(Self { recorder, peer, fields, is_form, address, cookie, has_tls, is_from_own_page })
    }

    /// Refuses a form that another site has sent.
    pub(super) fn check_origin(&self) -> Result<()> {
        match self.is_form && !self.is_from_own_page {
            true => Err(self.refuse_as_forged("the form came from another site")),
            false => Ok(()),
        }
    }

    /// The same request in its auditor's session, if it has one. A form must have been made for that session.
    pub(super) fn into_session(mut self) -> Result<Option<SessionRequest>> {
        let Some(session) = self.cookie.take() else { return Ok(None) };
        let caller = Caller::find(&self.recorder.log, self.peer, &session)?;
        let Some(caller) = caller.filter(Caller::has_session) else { return Ok(None) };
        let request =
            SessionRequest { request: self, caller, session, refused: None, shown_address: OnceCell::new() };
        if request.is_form
            && request.fields.get(FORM_KEY).parse::<blake3::Hash>().ok() != Some(request.form_key())
        {
            return Err(request.refuse_as_forged("the form was not made for this session"));
        }
        Ok(Some(request))
    }

    /// Goes on to `address`, with `session` or, without one, logged out.
    pub(super) fn redirect_with(&self, session: Option<&Token>, address: &str) -> Response {
        let (value, end) = session.map_or(("", "; Max-Age=0"), |token| (token.expose(), ""));
        let secure = if self.has_tls { "; Secure" } else { "" };
        // Lax, so that a link from a colleague opens.
        let cookie = format!(
            "{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{end}",
            cookie_name(&self.recorder, self.has_tls)
        );
        ([(header::SET_COOKIE, cookie)], Redirect::to(address)).into_response()
    }

    fn refuse_as_forged(&self, why: &str) -> Failure {
        let failure = FailureKind::Denied.because(format!("{why}, so nothing was done; load the page again"));
        self.recorder.refuse(self.peer, Event::now(actions::FORGERY).on(&self.address), failure)
    }
}

/// Several sites on one host, which share its cookies, each have their own.
fn cookie_name(recorder: &Recorder, has_tls: bool) -> String {
    format!("{}strongroom-{:.8}", if has_tls { "__Host-" } else { "" }, recorder.log.site.id().to_string())
}
