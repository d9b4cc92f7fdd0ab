//! The pages of the screen and the shell, behind the same guard as an app's.

use std::path::Path;
use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequest, Request, WebSocketUpgrade};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::Peer;
use strongroom_pages::guard::{self, Admitted, AppGuard};
use strongroom_pages::widgets::capital;
use strongroom_pages::{Frame, asset, status_of};
use strongroom_researcher::VmVisit;

use crate::listener::{Usage, own_uid};
use crate::{assets, sockets};

/// An app's, except that noVNC draws pictures and pointers from `data:` addresses, and that no form is sent.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self' data:; connect-src 'self'; \
                      form-action 'none'; base-uri 'none'; frame-ancestors 'none'";
/// The most that can be pasted at once.
const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// What a page shows of a VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// The user's desktop.
    Screen,
    /// A login shell.
    Shell,
}

impl View {
    fn page(self) -> &'static str {
        match self {
            Self::Screen => "screen",
            Self::Shell => "shell",
        }
    }

    pub(crate) fn check_is_installed(self) -> Result<()> {
        let (folder, package) = match self {
            Self::Screen => (assets::NOVNC, "novnc"),
            Self::Shell => (assets::XTERM, "node-xterm"),
        };
        match Path::new(folder).is_dir() {
            true => Ok(()),
            false => Err(FailureKind::Failed.because(format!(
                "this computer needs the package {package} to show a VM's {}",
                self.page()
            ))),
        }
    }
}

pub(crate) struct Pages {
    pub(crate) visit: VmVisit,
    pub(crate) guard: AppGuard,
    pub(crate) first: View,
    pub(crate) usage: Usage,
}

pub(crate) fn routes(pages: Pages) -> Router {
    let pages = Arc::new(pages);
    Router::new().fallback(async move |request: Request| {
        let mut response = pages.answer(request).await.unwrap_or_else(|failure| {
            (status_of(Some(&failure)), format!("{}.\n", capital(&failure.to_string()))).into_response()
        });
        guard::protect(&mut response, false);
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
        response
    })
}

impl Pages {
    async fn answer(&self, request: Request) -> Result<Response> {
        // The listener takes no other user's connection.
        let page = match self.guard.admit(
            Peer::User(own_uid()),
            request.method(),
            request.uri(),
            request.headers(),
        )? {
            Admitted::Page(page) => page,
            Admitted::Arrival { cookie, first_page } => {
                return Ok(([(header::SET_COOKIE, cookie)], Redirect::to(&first_page)).into_response());
            }
        };
        let file = |kind, bytes: Vec<u8>| ([(header::CONTENT_TYPE, kind)], bytes).into_response();
        Ok(match page.as_str() {
            "" => Redirect::to(self.first.page()).into_response(),
            "screen" => self.show(View::Screen)?,
            "shell" => self.show(View::Shell)?,
            "screen.socket" => self.connect(View::Screen, request).await,
            "shell.socket" => self.connect(View::Shell, request).await,
            "viewer.js" => file("text/javascript", include_bytes!("../assets/viewer.js").into()),
            "viewer.css" => file("text/css", include_bytes!("../assets/viewer.css").into()),
            "xterm.js" => file("text/javascript", assets::xterm()?),
            "xterm.css" => file("text/css", assets::read(Path::new(assets::XTERM).join("xterm.css"))?),
            other => match other.strip_prefix("novnc/") {
                Some(module) => file("text/javascript", assets::novnc(module)?),
                None => asset(other).unwrap_or_else(|| StatusCode::NOT_FOUND.into_response()),
            },
        })
    }

    async fn connect(&self, view: View, request: Request) -> Response {
        let (visit, in_use) = (self.visit.clone(), self.usage.begin());
        let upgrade = WebSocketUpgrade::from_request(request, &()).await.map(|upgrade| {
            upgrade.max_message_size(MAX_MESSAGE_BYTES).on_upgrade(async move |socket| {
                sockets::join(socket, visit, view).await;
                drop(in_use);
            })
        });
        upgrade.into_response()
    }

    fn show(&self, view: View) -> Result<Response> {
        view.check_is_installed()?;
        let (vm, section) = (self.visit.vm(), capital(view.page()));
        let corner = html! {
            span #state role="status" { "Connecting…" }
            button #again hidden { "Connect again" }
            @if view == View::Screen { button #clipboard-button aria-expanded="false" aria-controls="clipboard" { "Clipboard" } }
        };
        let content = html! {
            link rel="stylesheet" href="viewer.css";
            h1.unseen { (section) " of " (vm) }
            @if view == View::Screen {
                section #clipboard .card hidden {
                    label {
                        span { "The VM's clipboard" }
                        textarea #clipboard-text rows="6" spellcheck="false" {}
                        small { "Paste here, and then paste in the VM. What you copy in the VM appears here." }
                    }
                }
            } @else {
                link rel="stylesheet" href="xterm.css";
            }
            div #view data-view=(view.page()) {}
        };
        let sections = [("screen", "Screen"), ("shell", "Shell")];
        let product = vm.to_string();
        let frame = Frame {
            product: &product,
            root: "./",
            scripts: &["viewer.js"],
            sections: &sections,
            corner,
            ..Frame::default()
        };
        Ok(frame.page(&section, &section, &content))
    }
}
