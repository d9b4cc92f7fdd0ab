//! The agent inside one seat. It stays root, so that its user cannot end it, and runs everything else as that user.

mod exec;
mod folders;
mod screen;
mod terminal;
mod user;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use strongroom_channel::agent::{Answer, MAX_REQUEST_BYTES, Request, Seat};
use strongroom_channel::{Opening, receive, relay, send};
use strongroom_common::{Context, FailureKind, Result};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::OnceCell;

use self::exec::Job;
use self::screen::Screen;
use self::user::User;
use crate::system;

/// What makes the program a seat's agent.
pub(crate) const ARGUMENT: &str = "seat";
/// How long programs have between SIGTERM and the end of their seat.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Inside {
    user: OnceCell<User>,
    home_vault: OnceCell<()>,
    screen: Screen,
}

enum Opened {
    Job(Box<Job>),
    Screen(UnixStream),
    Port(TcpStream),
}

pub(crate) async fn serve() -> Result<()> {
    let listener = std::os::unix::net::UnixListener::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    listener.set_nonblocking(true)?;
    let (listener, mut ending) = (UnixListener::from_std(listener)?, signal(SignalKind::terminate())?);
    let inside = Arc::new(Inside::default());
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(tokio::spawn(answer(accepted?.0, inside.clone()))),
            _ = ending.recv() => break,
        }
    }
    end_programs().await;
    Ok(())
}

/// The kernel kills whatever is left once this process, and with it the seat's first, has ended.
async fn end_programs() {
    // An interactive shell ignores SIGTERM. Group 1 stands for every other process, and there may be none.
    for signal in [Signal::TERM, Signal::HUP] {
        let _ = kill_process_group(Pid::INIT, signal);
    }
    let deadline = Instant::now() + GRACE;
    while Instant::now() < deadline && user::has_processes() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn answer(mut host: UnixStream, inside: Arc<Inside>) -> Result<()> {
    let Request::Open { seat, opening } = receive(&mut host, MAX_REQUEST_BYTES).await? else {
        return Err(FailureKind::Invalid.because("a seat takes only openings"));
    };
    let opened = inside.open(&seat, opening).await;
    let answer =
        opened.as_ref().map_or_else(|failure| Answer::Refused(failure.to_string()), |_| Answer::Done);
    send(&mut host, &answer).await?;
    Ok(match opened? {
        Opened::Job(job) => job.attend(host).await,
        Opened::Screen(screen) => relay::bytes(screen, host).await,
        Opened::Port(port) => relay::bytes(port, host).await,
    }?)
}

impl Inside {
    async fn open(&self, seat: &Seat, opening: Opening) -> Result<Opened> {
        let set_up = async || {
            system::bring_up_loopback()?;
            folders::mount(seat)?;
            User::of(seat)
        };
        let user = self.user.get_or_try_init(set_up).await?;
        if seat.has_home {
            self.home_vault.get_or_try_init(async || folders::show_home_vault(seat)).await?;
        }
        match opening {
            Opening::Exec { command, terminal } => {
                Ok(Opened::Job(Job::start(user, &command, terminal)?.into()))
            }
            Opening::Screen => self.screen.connect(user).await.map(Opened::Screen),
            Opening::Port { port } => connect_to(port).await.map(Opened::Port),
        }
    }
}

async fn connect_to(port: u16) -> Result<TcpStream> {
    let places: [SocketAddr; 2] = [(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()];
    let stream =
        TcpStream::connect(&places[..]).await.context(|| format!("nothing listens on port {port}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
