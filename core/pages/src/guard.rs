//! Keeps other sites, other ports and other Unix users away from a program's pages.

use std::net::SocketAddr;

use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, header};
use axum::response::Response;
use parking_lot::Mutex;
use strongroom_common::{Failure, FailureKind, Result, Token};
use strongroom_daemon::Peer;

/// Nothing runs or loads but the program's own files, and no other site frames a page.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    // With none at all, a browser would not tell a form's origin.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
];
const APP_COOKIE: &str = "strongroom-app";

/// Adds the headers that every answer has, beside any stricter ones of its own.
pub fn protect(response: &mut Response, has_tls: bool) {
    let over_tls = has_tls.then_some(("strict-transport-security", "max-age=31536000"));
    for (name, value) in HEADERS.into_iter().chain(over_tls) {
        response.headers_mut().append(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
}

/// Every value of the cookie `name`. A page on another port can add one of the same name.
pub fn cookies<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = Token> {
    let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
    let all = lines.flat_map(|line| line.split(';')).filter_map(|cookie| cookie.trim().split_once('='));
    all.filter(move |(found, _)| *found == name).map(|(_, token)| Token::presented(token))
}

/// A browser says where a form was, and no page can make it lie.
pub fn is_from_own_page(headers: &HeaderMap, has_tls: bool) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = if has_tls { "https://" } else { "http://" };
    text(header::HOST)
        .is_some_and(|host| text(header::ORIGIN).and_then(|origin| origin.strip_prefix(scheme)) == Some(host))
}

/// Lets one browser of one Unix user into an app on loopback.
///
/// The browser trades a one-use address for two secrets. One is a cookie. Cookies ignore ports, so
/// the other is the first part of every page's path, which no other origin can read.
pub struct AppGuard {
    host: String,
    user: Peer,
    ticket: Mutex<Option<Token>>,
    cookie: Token,
    path: Token,
}

/// How an [`AppGuard`] lets a request in.
#[derive(Debug, PartialEq, Eq)]
pub enum Admitted {
    /// It has spent the one-use address. The answer sets this cookie, and leads to the first page.
    Arrival {
        /// The value of `Set-Cookie`.
        cookie: String,
        /// The first page's path.
        first_page: String,
    },
    /// It is for the page of this name.
    Page(String),
}

impl AppGuard {
    /// For an app that listens at `address`, and is for the Unix user `uid`.
    pub fn new(address: SocketAddr, uid: u32) -> Self {
        let (ticket, cookie, path) =
            (Mutex::new(Some(Token::generate())), Token::generate(), Token::generate());
        Self { host: address.to_string(), user: Peer::User(uid), ticket, cookie, path }
    }

    /// The one-use address, until it has been used.
    pub fn address(&self) -> Option<String> {
        self.ticket.lock().as_ref().map(|ticket| format!("http://{}/open/{}", self.host, ticket.expose()))
    }

    /// Checks a request before its body is read.
    pub fn admit(&self, peer: Peer, method: &Method, uri: &Uri, headers: &HeaderMap) -> Result<Admitted> {
        // Any site can point a name of its own at this address.
        if headers.get(header::HOST).is_none_or(|host| *host != *self.host) {
            return Err(refusal(format!("this app answers only as {}", self.host)));
        }
        if peer != self.user {
            return Err(refusal("this app belongs to another user of this computer"));
        }
        let only_reads = method == Method::GET;
        if (!only_reads || headers.contains_key(header::ORIGIN)) && !is_from_own_page(headers, false) {
            return Err(refusal("the request came from another site, so nothing was done"));
        }
        let (first, rest) = uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
        if first == "open" && only_reads {
            return self.arrive(rest, headers);
        }
        let has_cookie = cookies(headers, APP_COOKIE).any(|shown| shown.digest() == self.cookie.digest());
        match has_cookie && Token::presented(first).digest() == self.path.digest() {
            true => Ok(Admitted::Page(rest.to_owned())),
            false => Err(refusal("this browser has not been let in; open the app again from your menu")),
        }
    }

    fn arrive(&self, shown: &str, headers: &HeaderMap) -> Result<Admitted> {
        // A browser may fetch an address while it is still being typed, and throw the answer away.
        if headers.contains_key("sec-purpose") {
            return Err(refusal("this address is not fetched in advance"));
        }
        let spent = self.ticket.lock().take_if(|ticket| ticket.digest() == Token::presented(shown).digest());
        spent.ok_or_else(|| refusal("this address works only once; open the app again from your menu"))?;
        let first_page = format!("/{}/", self.path.expose());
        // Lax, since the browser comes from a file, which counts as another site.
        let cookie =
            format!("{APP_COOKIE}={}; Path={first_page}; HttpOnly; SameSite=Lax", self.cookie.expose());
        Ok(Admitted::Arrival { cookie, first_page })
    }
}

fn refusal(why: impl Into<String>) -> Failure {
    FailureKind::Denied.because(why)
}

#[test]
fn each_of_the_guards_checks_refuses_by_itself() {
    use strongroom_test_assertions::assert_fails_with;

    let guard = AppGuard::new(([127, 0, 0, 1], 4000).into(), 1000);
    let ask = |uid, method, address: &str, more: &[(&'static str, &str)]| {
        let mut headers = HeaderMap::new();
        for (name, value) in [("host", "127.0.0.1:4000")].iter().chain(more) {
            headers.insert(*name, value.parse().unwrap());
        }
        guard.admit(Peer::User(uid), &method, &address.parse().unwrap(), &headers)
    };
    let address = guard.address().unwrap();
    assert_fails_with(ask(1001, Method::GET, &address, &[]), "another user");
    assert_fails_with(ask(1000, Method::GET, &address, &[("sec-purpose", "prefetch")]), "in advance");
    assert_fails_with(ask(1000, Method::GET, "/open/guess", &[]), "works only once");
    let Ok(Admitted::Arrival { cookie, first_page }) = ask(1000, Method::GET, &address, &[]) else {
        panic!()
    };
    assert_fails_with(ask(1000, Method::GET, &address, &[]), "works only once");

    let (page, cookie) = (format!("{first_page}files"), ("cookie", cookie.split(';').next().unwrap()));
    let own = ("origin", "http://127.0.0.1:4000");
    assert_eq!(ask(1000, Method::POST, &page, &[cookie, own]), Ok(Admitted::Page("files".into())));
    assert_fails_with(ask(1000, Method::GET, &page, &[]), "has not been let in");
    assert_fails_with(ask(1000, Method::GET, "/guess/files", &[cookie]), "has not been let in");
    assert_fails_with(ask(0, Method::GET, &page, &[cookie]), "another user");
    assert_fails_with(
        ask(1000, Method::GET, &page, &[cookie, ("host", "evil.test:4000")]),
        "answers only as",
    );
    assert_fails_with(ask(1000, Method::POST, &page, &[cookie]), "another site");
    for (method, origin) in [(Method::POST, "http://127.0.0.1:4001"), (Method::GET, "null")] {
        assert_fails_with(ask(1000, method, &page, &[cookie, ("origin", origin)]), "another site");
    }
}
