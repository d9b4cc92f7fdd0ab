//! Extractors and answers whose errors are all a [`Failure`] in JSON.

use std::any::Any;
use std::fmt;
use std::net::IpAddr;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_common::{Failure, FailureKind, Hash, Result, Token, text};
use tokio::task::{JoinError, JoinHandle};

/// What a handler returns.
pub type Reply<T> = std::result::Result<T, Refusal>;

/// A [`Failure`] on its way to a client.
pub struct Refusal(Failure, Option<Unrecorded>);

/// Marks, as an extension, a refusal that came before the request's own record. It says why.
#[derive(Clone, Copy)]
pub struct Unrecorded(pub &'static str);

impl Refusal {
    /// For being over a rate, before the request has a record.
    pub fn unrecorded(failure: Failure) -> Self {
        Self(failure, Some(Unrecorded("too many requests")))
    }

    /// Its cause, and the status that goes with that.
    pub fn into_parts(self) -> (Failure, StatusCode) {
        (self.0.clone(), self.into_response().status())
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(failure, None)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            FailureKind::Usage | FailureKind::Invalid => StatusCode::BAD_REQUEST,
            FailureKind::LoginRequired | FailureKind::CodeRequired => StatusCode::UNAUTHORIZED,
            FailureKind::Denied => StatusCode::FORBIDDEN,
            FailureKind::NotFound => StatusCode::NOT_FOUND,
            FailureKind::Conflict => StatusCode::CONFLICT,
            FailureKind::Integrity => StatusCode::UNPROCESSABLE_ENTITY,
            FailureKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            FailureKind::NoSpace | FailureKind::OverQuota => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        if status == StatusCode::INTERNAL_SERVER_ERROR || self.0.kind() == FailureKind::NoSpace {
            tracing::error!("{}", text::inert(&self.0.to_string()));
        }
        (status, self.1.map(axum::Extension), axum::Json(self.0)).into_response()
    }
}

/// Runs work that waits for a disk or a lock off the threads that serve sockets.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Reply<T> {
    let value = spawn_erased(Box::new(move || Ok(Box::new(work()?) as AnyValue))).await;
    Ok(*value.map_err(lost_task)??.downcast().expect("it is what the work returned"))
}

type AnyValue = Box<dyn Any + Send>;

/// Tokio compiles a whole task's machinery for each type of work and of result, and here there is one of each.
#[inline(never)]
fn spawn_erased(work: Box<dyn FnOnce() -> Result<AnyValue> + Send>) -> JoinHandle<Result<AnyValue>> {
    tokio::task::spawn_blocking(work)
}

/// Like [`blocking`], for the data path. It spares two allocations, and adds much code for each caller.
pub async fn blocking_unboxed<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Reply<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(lost_task)??)
}

fn lost_task(_: JoinError) -> Failure {
    FailureKind::Failed.because("the service failed; its log has the cause")
}

/// Like [`blocking`], but on this thread, while another takes over its sockets. It spares a short
/// wait two wake-ups. The request's time limit cannot end it.
pub fn blocking_here<T>(work: impl FnOnce() -> Result<T>) -> Reply<T> {
    Ok(tokio::task::block_in_place(work)?)
}

fn invalid(cause: impl fmt::Display) -> Refusal {
    Refusal(
        FailureKind::Invalid.because(format!("malformed request: {:.300}", cause.to_string())),
        Some(Unrecorded("malformed request")),
    )
}

/// Who is at the other end of the socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    /// A Unix user.
    User(u32),
    /// A host. One with IPv6 has a whole /64 to choose from, and so is known by that.
    Host(IpAddr),
    /// One of a host's users, whose token the daemon has recognised. It counts for limits, and gives no right.
    Account(IpAddr, Hash),
}

impl Peer {
    /// The Unix user or the host, whoever is logged in there.
    #[must_use]
    pub fn origin(self) -> Self {
        match self {
            Self::Account(address, _) => Self::Host(address),
            other => other,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(uid) => write!(f, "uid:{uid}"),
            Self::Host(address) | Self::Account(address, _) => write!(f, "ip:{address}"),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        parts.extensions.get().copied().ok_or_else(|| invalid("its sender is unknown"))
    }
}

/// The token in the `Authorization` header, if there is one.
pub struct Bearer(pub Option<Token>);

impl Bearer {
    pub(crate) fn among(headers: &HeaderMap) -> Self {
        let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        Self(value.and_then(|value| value.strip_prefix("Bearer ")).map(Token::presented))
    }
}

impl<S: Sync> FromRequestParts<S> for Bearer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        Ok(Self::among(&parts.headers))
    }
}

/// The parameters in a route's path.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
        let found = axum::extract::Path::from_request_parts(parts, state).await;
        found.map(|path| Self(path.0)).map_err(|rejection| invalid(rejection.body_text()))
    }
}

/// The parameters in a query string.
pub struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        let found = axum::extract::Query::try_from_uri(&parts.uri);
        found.map(|query| Self(query.0)).map_err(|rejection| invalid(rejection.body_text()))
    }
}

/// A body of at most 64 KiB, unless the route sets another `DefaultBodyLimit`.
pub struct Body(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for Body {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Reply<Self> {
        Bytes::from_request(request, state).await.map(Self).map_err(|rejection| match rejection.status() {
            StatusCode::PAYLOAD_TOO_LARGE => invalid("its body is larger than this route's limit"),
            _ => invalid(rejection.body_text()),
        })
    }
}

/// JSON in a [`Body`], nested at most 128 deep; or JSON as an answer.
pub struct Json<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Json<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Reply<Self> {
        let Body(bytes) = Body::from_request(request, state).await?;
        serde_json::from_slice(&bytes).map(Self).map_err(invalid)
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}
