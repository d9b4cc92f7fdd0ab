//! A browser's request: its fields, its session, and the checks that it came from the console's own pages.

use std::ops::Deref;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use maud::{Markup, html};
use strongroom_audit_protocol::Event;
use strongroom_common::{FailureKind, Result, Token};
use strongroom_daemon::{Body, Peer, Reply};
use zeroize::Zeroizing;

use super::layout;
use super::widgets::link;
use crate::access::Caller;
use crate::actions;
use crate::service::Service;

const MAX_FIELDS: usize = 1100;
const FORM_KEY: &str = "form-key";

type Route = MethodRouter<Arc<Service>>;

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
pub(super) struct Knock {
    pub(super) service: Arc<Service>,
    pub(super) peer: Peer,
    pub(super) fields: Fields,
    pub(super) is_form: bool,
    /// Its path and query.
    address: String,
    cookie: Option<Token>,
}

/// A request in an auditor's session.
pub(super) struct Visit {
    knock: Knock,
    pub(super) caller: Caller,
    pub(super) session: Token,
}

impl Deref for Visit {
    type Target = Knock;

    fn deref(&self) -> &Knock {
        &self.knock
    }
}

impl Visit {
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
        self.service.record_reading(self.peer, self.caller.event(actions::VIEW).on(page)).map(drop)
    }
}

/// Several sites on one host, which share its cookies, each have their own.
fn cookie_name(service: &Service) -> String {
    format!(
        "{}strongroom-{:.8}",
        if service.has_tls { "__Host-" } else { "" },
        service.log.site.id().to_string()
    )
}

impl Knock {
    /// Goes on to `address`, with `session` or, without one, logged out.
    pub(super) fn redirect_with(&self, session: Option<&Token>, address: &str) -> Response {
        let (value, end) = session.map_or(("", "; Max-Age=0"), |token| (token.expose(), ""));
        let secure = if self.service.has_tls { "; Secure" } else { "" };
        // Lax, so that a link from a colleague opens.
        let cookie =
            format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{end}", cookie_name(&self.service));
        ([(header::SET_COOKIE, cookie)], Redirect::to(address)).into_response()
    }

    fn refuse_as_forged(&self, why: &str) -> strongroom_common::Failure {
        let failure = FailureKind::Denied.because(format!("{why}, so nothing was done; load the page again"));
        self.service.refuse(self.peer, Event::now(actions::FORGERY).on(&self.address), failure)
    }
}

/// A page, for an auditor who has logged in.
pub(super) fn page(handler: fn(&Visit) -> Result<Response>) -> Route {
    route(MethodFilter::GET, move |knock| as_auditor(knock, handler))
}

/// The same for a form that is sent.
pub(super) fn form(handler: fn(&Visit) -> Result<Response>) -> Route {
    route(MethodFilter::POST, move |knock| as_auditor(knock, handler))
}

/// A page and its form, for anyone.
pub(super) fn public(handler: fn(&Knock) -> Result<Response>) -> Route {
    route(MethodFilter::GET.or(MethodFilter::POST), move |knock| handler(&knock))
}

fn as_auditor(mut knock: Knock, handler: fn(&Visit) -> Result<Response>) -> Result<Response> {
    let session = knock.cookie.take();
    let caller = session.as_ref().map(|token| Caller::find(&knock.service, knock.peer, token)).transpose()?;
    let Some((caller, session)) = caller.flatten().filter(Caller::is_in_person).zip(session) else {
        let next = if knock.is_form { "/" } else { &knock.address };
        return Ok(Redirect::to(&link("/login", &[("next", next)])).into_response());
    };
    let visit = Visit { knock, caller, session };
    if visit.is_form && visit.fields.get(FORM_KEY).parse::<blake3::Hash>().ok() != Some(visit.form_key()) {
        return Err(visit.refuse_as_forged("the form was not made for this session"));
    }
    Ok(handler(&visit).unwrap_or_else(|failure| layout::failure_in_session(&visit, failure)))
}

fn route(
    methods: MethodFilter,
    work: impl Fn(Knock) -> Result<Response> + Copy + Send + Sync + 'static,
) -> Route {
    let answer = async move |service: Arc<Service>, request: Request| -> Reply<Response> {
        let (mut parts, body) = request.into_parts();
        let (peer, is_form) =
            (Peer::from_request_parts(&mut parts, &()).await?, parts.method == Method::POST);
        let (cookie, is_own) = (cookie(&parts.headers, &service), is_from_own_page(&parts.headers, &service));
        let uri = parts.uri.clone();
        let fields = match is_form {
            true => Fields::parse(&Body::from_request(Request::from_parts(parts, body), &()).await?.0),
            false => Fields::parse(uri.query().unwrap_or_default().as_bytes()),
        };
        let address = uri.path_and_query().map_or("/", |address| address.as_str()).to_owned();
        let knock = Knock { service: service.clone(), peer, fields, is_form, address, cookie };
        let checked = move |_: &_| match is_form && !is_own {
            true => Err(knock.refuse_as_forged("the form came from another site")),
            false => work(knock),
        };
        service.in_turn(peer, checked).await
    };
    on(methods, move |State(service): State<Arc<Service>>, request: Request| async move {
        answer(service, request).await.unwrap_or_else(|refusal| {
            let (failure, status) = refusal.into_parts();
            layout::failure_page(status, &failure)
        })
    })
}

fn cookie(headers: &HeaderMap, service: &Service) -> Option<Token> {
    let cookies = headers
        .get_all(header::COOKIE)
        .into_iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    let name = cookie_name(service);
    cookies
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(found, _)| *found == name)
        .map(|(_, token)| Token::presented(token))
}

/// A browser says where a form was, and no page can make it lie.
fn is_from_own_page(headers: &HeaderMap, service: &Service) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = if service.has_tls { "https://" } else { "http://" };
    text(header::HOST)
        .is_some_and(|host| text(header::ORIGIN).and_then(|origin| origin.strip_prefix(scheme)) == Some(host))
}
