//! A browser's request: its fields, its session, and the checks that it came from the console's own pages.

use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::{HeaderMap, Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strongroom_audit_protocol::Event;
use strongroom_common::{Failure, FailureKind, Result, Token};
use strongroom_daemon::{Body, Peer, Reply};
use zeroize::Zeroizing;

use crate::access::Caller;
use crate::actions;
use crate::recorder::Recorder;

const MAX_FIELDS: usize = 1100;
const FORM_KEY: &str = "form-key";

/// The fields of a query string or of a form.
pub(super) struct Fields(Zeroizing<Vec<(String, String)>>);

impl Fields {
    pub(super) fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().take(MAX_FIELDS).collect::<Vec<_>>().into())
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// It is empty if it is missing.
    pub(super) fn get(&self, key: &str) -> &str {
        self.pairs().find(|(found, _)| *found == key).map_or("", |(_, value)| value)
    }

    pub(super) fn number(&self, key: &str) -> Result<Option<u64>> {
        let typed = Some(self.get(key)).filter(|typed| !typed.is_empty());
        typed
            .map(str::parse)
            .transpose()
            .map_err(|_| FailureKind::Invalid.because(format!("{key} is a whole number")))
    }

    /// All but `settings`, as conditions of a search. A misspelt one stays, to be refused: passing it over would widen the answer.
    pub(super) fn conditions(&self, settings: &[&str]) -> Vec<(&str, &str)> {
        self.pairs().filter(|(key, value)| !settings.contains(key) && !value.is_empty()).collect()
    }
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

    /// Every form that changes something has this.
    pub(super) fn form_field(&self) -> Markup {
        html! { input type="hidden" name=(FORM_KEY) value=(self.form_key()); }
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
        let cookie = cookie(&parts.headers, &cookie_name(&recorder, has_tls));
        let (is_from_own_page, uri) = (is_from_own_page(&parts.headers, has_tls), parts.uri.clone());
        let fields = match is_form {
            true => Fields::parse(&Body::from_request(Request::from_parts(parts, body), &()).await?.0),
            false => Fields::parse(uri.query().unwrap_or_default().as_bytes()),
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
        let request = SessionRequest { request: self, caller, session };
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

fn cookie(headers: &HeaderMap, name: &str) -> Option<Token> {
    let cookies = headers
        .get_all(header::COOKIE)
        .into_iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(found, _)| *found == name)
        .map(|(_, token)| Token::presented(token))
}

/// A browser says where a form was, and no page can make it lie.
fn is_from_own_page(headers: &HeaderMap, has_tls: bool) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = if has_tls { "https://" } else { "http://" };
    text(header::HOST)
        .is_some_and(|host| text(header::ORIGIN).and_then(|origin| origin.strip_prefix(scheme)) == Some(host))
}
