//! Leads a browser's request through the checks to its page.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use strongroom_common::Result;

use super::layout;
use super::request::{PageRequest, SessionRequest};
use super::widgets::link;
use crate::limits::Limits;
use crate::recorder::Recorder;

/// Makes the pages' routes. A handler that uses more than the request brings those parts with it.
#[derive(Clone)]
pub(super) struct Dispatcher {
    pub(super) limits: Arc<Limits>,
    pub(super) recorder: Arc<Recorder>,
    pub(super) has_tls: bool,
}

impl Dispatcher {
    /// A page, for an auditor who has logged in.
    pub(super) fn page(
        &self,
        handler: impl Fn(&SessionRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        self.route(MethodFilter::GET, Arc::new(move |request| as_auditor(request, &handler)))
    }

    /// The same for a form that is sent.
    pub(super) fn form(
        &self,
        handler: impl Fn(&SessionRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        self.route(MethodFilter::POST, Arc::new(move |request| as_auditor(request, &handler)))
    }

    /// A page and its form, for anyone.
    pub(super) fn public(
        &self,
        handler: impl Fn(&PageRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        self.route(MethodFilter::GET.or(MethodFilter::POST), Arc::new(move |request| handler(&request)))
    }

    fn route(
        &self,
        methods: MethodFilter,
        handler: Arc<dyn Fn(PageRequest) -> Result<Response> + Send + Sync>,
    ) -> MethodRouter {
        let Self { limits, recorder, has_tls } = self.clone();
        on(methods, move |http: Request| async move {
            let answer = async {
                let request = PageRequest::read(http, recorder, has_tls).await?;
                let peer = request.peer;
                let work = move || request.check_origin().and_then(|()| handler(request));
                limits.auditor_requests.run(peer, work).await
            };
            answer.await.unwrap_or_else(|refusal| {
                let (failure, status) = refusal.into_parts();
                layout::failure_page(status, &failure)
            })
        })
    }
}

fn as_auditor(
    request: PageRequest,
    handler: &dyn Fn(&SessionRequest) -> Result<Response>,
) -> Result<Response> {
    let login = link("/login", &[("next", if request.is_form { "/" } else { &request.address })]);
    Ok(match request.into_session()? {
        Some(request) => {
            handler(&request).unwrap_or_else(|failure| layout::failure_in_session(&request, failure))
        }
        None => Redirect::to(&login).into_response(),
    })
}
