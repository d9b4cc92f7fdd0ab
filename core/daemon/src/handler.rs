//! Hides a handler's type from the router.

use std::sync::Arc;

use axum::extract::Request;
use axum::handler::Handler;
use axum::response::Response;
use futures_util::future::BoxFuture;

type Answer = BoxFuture<'static, Response>;

/// Any handler for a router whose state is `S`.
#[derive(Clone)]
pub struct ErasedHandler<S>(Arc<dyn Fn(Request, S) -> Answer + Send + Sync>);

/// For `get(erased(handler))` and the like. axum compiles several layers of services afresh for each
/// type of handler, and for these only once. A request allocates nothing more.
pub fn erased<T, S>(handler: impl Handler<T, S, Future = Answer>) -> ErasedHandler<S> {
    ErasedHandler(Arc::new(move |request, state| handler.clone().call(request, state)))
}

impl<S: Clone + 'static> Handler<Self, S> for ErasedHandler<S> {
    type Future = Answer;

    fn call(self, request: Request, state: S) -> Answer {
        self.0(request, state)
    }
}
