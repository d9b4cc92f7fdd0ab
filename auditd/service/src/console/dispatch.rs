//! Leads a browser's request through the checks to its page.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use strongroom_common::Result;
use strongroom_pages::Submissions;
use strongroom_pages::widgets::link;

use super::layout;
use super::request::{PageRequest, SessionRequest};
use crate::limits::Limits;
use crate::recorder::Recorder;

/// Makes the pages' routes. A handler that uses more than the request brings those parts with it.
#[derive(Clone)]
pub(super) struct Dispatcher {
    pub(super) limits: Arc<Limits>,
    pub(super) recorder: Arc<Recorder>,
    pub(super) submissions: Arc<Submissions>,
    pub(super) has_tls: bool,
}

impl Dispatcher {
    /// A page, for an auditor who has logged in.
    pub(super) fn page(
        &self,
        handler: impl Fn(&SessionRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        self.route(
            MethodFilter::GET,
            Arc::new(move |request| as_auditor(request, &|request| show(&request, &handler))),
        )
    }

    /// The same for a form that is sent. If it is refused, its `page` is shown again.
    pub(super) fn form(
        &self,
        handler: impl Fn(&SessionRequest) -> Result<Response> + Send + Sync + 'static,
        page: impl Fn(&SessionRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        let submissions = self.submissions.clone();
        let act = move |request: SessionRequest| match submissions.once(
            &request.caller.credential,
            &request.fields,
            || handler(&request),
        ) {
            Ok(answer) => answer,
            Err(failure) => show(&request.refused_for(failure), &page),
        };
        self.route(MethodFilter::POST, Arc::new(move |request| as_auditor(request, &act)))
    }

    /// A page and its form, for anyone.
    pub(super) fn public(
        &self,
        handler: impl Fn(&PageRequest) -> Result<Response> + Send + Sync + 'static,
    ) -> MethodRouter {
        let submissions = self.submissions.clone();
        let answer = move |request: PageRequest| match request.is_form {
            true => submissions.once(&request.peer.to_string(), &request.fields, || handler(&request)),
            false => handler(&request),
        };
        self.route(MethodFilter::GET.or(MethodFilter::POST), Arc::new(answer))
    }

    fn route(
        &self,
        methods: MethodFilter,
        handler: Arc<dyn Fn(PageRequest) -> Result<Response> + Send + Sync>,
    ) -> MethodRouter {
        let Self { limits, recorder, has_tls, .. } = self.clone();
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

fn show(request: &SessionRequest, page: &dyn Fn(&SessionRequest) -> Result<Response>) -> Response {
    page(request).unwrap_or_else(|failure| layout::failure_in_session(request, &failure))
}

fn as_auditor(request: PageRequest, answer: &dyn Fn(SessionRequest) -> Response) -> Result<Response> {
    let login = link("/login", &[("next", if request.is_form { "/" } else { &request.address })]);
    Ok(request.into_session()?.map_or_else(|| Redirect::to(&login).into_response(), answer))
}
