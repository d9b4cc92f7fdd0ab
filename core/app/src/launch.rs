//! Starts an app, hands its address to the browser, and ends it.

use std::io::{IsTerminal, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request};
use parking_lot::Mutex;
use strongroom_commands::window;
use strongroom_common::bell::Bell;
use strongroom_common::{Context, FailureKind, RandomId, Result, parse_span};
use strongroom_daemon::{Peer, WebSettings, termination};
use strongroom_pages::Submissions;
use strongroom_pages::guard::AppGuard;
use strongroom_terminal::process::{note, say};
use tempfile::NamedTempFile;

use crate::server::{MAX_BODY_BYTES, Server};
use crate::{Face, Tasks};

const TICK: Duration = Duration::from_millis(500);
/// An open page is heard from at least once a minute, even in a tab that the browser has slowed.
const CLOSED_AFTER: Duration = Duration::from_mins(3);
/// A browser may freeze a tab, whose user would then find the app gone.
const QUIT_AFTER: Duration = Duration::from_hours(8);

/// The options of every `app` command.
#[derive(Debug, clap::Args)]
pub struct Launch {
    /// Print the one-use address instead of opening it, and run until Ctrl-C
    #[arg(long)]
    no_browser: bool,
    /// Forget the keys after the app has gone unused for this long
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = parse_span)]
    idle_lock: Duration,
}

impl Launch {
    /// Serves the face that `make` returns, until the user quits or a signal comes.
    pub fn run<F: Face>(
        &self,
        passphrase_file: Option<&Path>,
        make: impl FnOnce(Arc<Tasks>) -> Result<F>,
    ) -> Result<()> {
        let tasks = Tasks::new(passphrase_file);
        make(tasks.clone()).and_then(|face| self.serve(Arc::new(face), tasks)).inspect_err(|failure| {
            // Whoever chose the app from a menu sees no standard error.
            if !self.no_browser && has_desktop() && !std::io::stderr().is_terminal() {
                window::show_failure(failure);
            }
        })
    }

    fn serve(&self, face: Arc<dyn Face>, tasks: Arc<Tasks>) -> Result<()> {
        if self.idle_lock.is_zero() {
            return Err(FailureKind::Usage.because("--idle-lock is at least 1s"));
        }
        let listener = WebSettings::plain((Ipv4Addr::LOCALHOST, 0).into()).bind()?;
        let guard = AppGuard::new(listener.address()?, rustix::process::geteuid().as_raw());
        let (address, last_heard) = (guard.address().unwrap_or_default(), Mutex::new(Instant::now()));
        let server = Arc::new(Server {
            face,
            tasks,
            guard,
            submissions: Submissions::default(),
            last_heard,
            quit: Default::default(),
            run: RandomId::generate(),
        });
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let signal = runtime.block_on(async { termination() })?;
        let redirect = match self.no_browser {
            true => say(&address).map(|()| None),
            false => open_browser(&address).map(Some),
        }?;
        note("The app runs until you choose Quit in it, or press Ctrl-C.");
        let answering = server.clone();
        let routes = Router::new()
            .fallback(move |peer: Peer, request: Request| answering.clone().answer(peer, request))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES));
        let stop = async {
            tokio::select! { () = signal => {}, () = server.quit.notified() => {} }
        };
        let bell = Bell::default();
        let served = std::thread::scope(|scope| {
            scope.spawn(|| self.watch(&server, &bell, redirect));
            let served = runtime.block_on(listener.serve(routes, stop));
            bell.stop();
            served
        });
        // A download holds its vault open until its connection has gone.
        runtime.shutdown_timeout(Duration::from_secs(5));
        server.lock();
        served
    }

    /// Locks the app when it is idle or its pages are closed.
    fn watch(&self, server: &Server, bell: &Bell, mut redirect: Option<NamedTempFile>) {
        let mut was_idle = false;
        while bell.pause(TICK) {
            let unheard = server.last_heard.lock().elapsed();
            let (idle, must_lock) = (server.tasks.idle_for(), server.face.tick());
            redirect.take_if(|_| server.guard.address().is_none() || unheard > CLOSED_AFTER);
            let is_idle = idle >= self.idle_lock || idle.min(unheard) >= CLOSED_AFTER;
            if must_lock || is_idle && !was_idle {
                server.lock();
            }
            was_idle = is_idle;
            if !self.no_browser && idle.min(unheard) >= QUIT_AFTER {
                server.quit.notify_one();
            }
        }
    }
}

/// Whether windows can be opened.
pub fn has_desktop() -> bool {
    ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some())
}

/// Other users can read a program's arguments, so the browser is given a private file that leads to the address.
pub fn open_browser(address: &str) -> Result<NamedTempFile> {
    // A browser in a snap sees neither the temporary folder nor hidden ones.
    let make = |folder| tempfile::Builder::new().prefix("strongroom-").suffix(".html").tempfile_in(folder);
    let in_home = std::env::home_dir().and_then(|home| make(home).ok());
    let mut file = in_home.map_or_else(|| make(std::env::temp_dir()), Ok)?;
    write!(
        file,
        "<!doctype html><title>Strongroom</title><meta http-equiv=\"refresh\" content=\"0; url={address}\">\
         <a href=\"{address}\">Open Strongroom</a>"
    )?;
    let chosen = std::env::var_os("BROWSER").filter(|browser| !browser.is_empty());
    if chosen.is_none() && !has_desktop() {
        return Err(FailureKind::Usage.because("there is no desktop to open a browser on; pass --no-browser"));
    }
    let start = |program| {
        let mut browser = Command::new(program);
        browser.arg(file.path()).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        browser.env_remove("STRONGROOM_PASSPHRASE_FILE").spawn()
    };
    let started = chosen.and_then(|browser| start(browser).ok()).map_or_else(|| start("xdg-open".into()), Ok);
    let mut browser = started.context(|| "cannot open a browser with xdg-open; pass --no-browser")?;
    std::thread::spawn(move || browser.wait());
    Ok(file)
}
