//! The processes of one running VM.
//!
//! They all live in one mount namespace, which a holder process keeps, with memory of its own for sockets, secrets and
//! the drives' mount points. QEMU and each virtiofsd are in a further sandbox inside that.
//!
//! The kernel ends each of them when the *thread* that started it ends. So they are started only from tasks, whose
//! threads last as long as the daemon, and never from `spawn_blocking`.

mod drive;
mod groups;
mod namespace;
mod sandbox;
mod tail;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select_all;
use strongroom_channel::Guest;
use strongroom_channel::agent::{HOMES, MIRROR, Request, Slot, VAULTS};
use strongroom_common::{Context, Failure, FailureKind, Result, VmName};
use tokio::net::UnixStream;
use tokio::process::Child;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

pub(crate) use self::drive::{Drive, DriveSource};
use self::namespace::Namespace;
use self::tail::Tail;
use crate::config::Offer;
use crate::tools::Tools;

/// Under emulation on a busy host, a boot takes far longer than its usual few seconds.
const BOOT_TIMEOUT: Duration = Duration::from_secs(180);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);
const BOOT_FILES: [&str; 2] = ["kernel", "initrd"];

/// What every VM on a host is made with.
pub(crate) struct Hardware {
    pub(crate) tools: Tools,
    pub(crate) is_accelerated: bool,
    pub(crate) mirror: Option<PathBuf>,
    pub(crate) private_mount_point: PathBuf,
}

/// What one is made of.
pub(crate) struct Plan<'a> {
    pub(crate) name: &'a VmName,
    /// Its hash has been checked.
    pub(crate) image: &'a Path,
    pub(crate) size: Offer,
    /// With only one, its user may become root.
    pub(crate) slots: u8,
}

/// The ways into a machine that has booted.
pub(crate) struct Machine {
    pub(crate) guest: Guest,
    namespace: Namespace,
}

/// QEMU and its virtiofsds. Dropping this kills them.
pub(crate) struct Processes {
    qemu: Child,
    virtiofsds: Vec<Child>,
    link: JoinHandle<()>,
}

impl Machine {
    /// Returns once the agent has answered.
    pub(crate) async fn boot(hardware: &Hardware, plan: &Plan<'_>) -> Result<(Arc<Self>, Processes)> {
        let said = Tail::default();
        let booted = timeout(BOOT_TIMEOUT, Self::start(hardware, plan, &said)).await;
        let booted =
            booted.unwrap_or_else(|_| Err(FailureKind::Failed.because("the guest did not boot in time")));
        if booted.is_err() {
            // No user has been in it yet. What a guest or its virtiofsd says later may name files, and is never shown.
            sleep(5 * POLL).await;
            said.lines().iter().for_each(|line| tracing::warn!("while booting: {line}"));
        }
        booted
    }

    async fn start(hardware: &Hardware, plan: &Plan<'_>, said: &Tail) -> Result<(Arc<Self>, Processes)> {
        let namespace = Namespace::create(&hardware.private_mount_point).await?;
        let mut virtiofsds = Vec::new();
        for slot in (0..plan.slots).map(Slot) {
            for folder in [VAULTS, HOMES, MIRROR] {
                namespace.create_folder(&sandbox::share(slot).join(folder))?;
            }
            namespace.create_folder(&sandbox::sockets(slot))?;
            virtiofsds.push(said.spawn(&mut sandbox::virtiofsd(&namespace, hardware, slot)?)?);
        }
        take_out_boot_files(&namespace, plan.image, said).await?;
        for (slot, virtiofsd) in (0..).map(Slot).zip(&mut virtiofsds) {
            while !namespace.reach(&sandbox::sockets(slot).join(sandbox::SOCKET)).exists() {
                if let Some(status) = virtiofsd.try_wait()? {
                    return Err(ended("virtiofsd", status));
                }
                sleep(POLL).await;
            }
        }

        let ((port, their_port), (console, their_console)) = (socket_pair()?, socket_pair()?);
        let qemu =
            said.spawn(sandbox::qemu(&namespace, hardware, plan).stdin(their_port).stdout(their_console))?;
        said.follow(console);
        let (from_agent, to_agent) = port.into_split();
        let (guest, link) = Guest::new(from_agent, to_agent);
        let mut processes = Processes { qemu, virtiofsds, link: tokio::spawn(link) };
        let begin = Request::Begin { hostname: plan.name.to_string(), sudo: plan.slots == 1 };
        tokio::select! {
            cause = processes.ended() => return Err(cause.with_message(format!("{cause} while booting"))),
            begun = guest.ask(&begin, BOOT_TIMEOUT) => {
                // The cause is reported to the main service, which is to hear nothing that a guest has said.
                begun.inspect_err(|failure| tracing::warn!("while booting: {failure}"))
                    .map_err(|failure| failure.with_message("the guest did not boot; the host's log says why"))?;
            }
        }
        BOOT_FILES.iter().try_for_each(|name| namespace.remove_file(&Path::new(sandbox::BOOT).join(name)))?;
        Ok((Arc::new(Self { guest, namespace }), processes))
    }

    /// Asks the guest to power off, and kills it if it has not in time.
    pub(crate) async fn halt(&self, mut processes: Processes) {
        if !processes.link.is_finished() {
            // The link ends when the guest is off, and there is no other answer.
            let _ = self.guest.ask(&Request::PowerOff, SHUTDOWN_TIMEOUT).await;
        }
        for child in std::iter::once(&mut processes.qemu).chain(&mut processes.virtiofsds) {
            // It fails only for one that has ended.
            let _ = child.kill().await;
        }
    }
}

impl Processes {
    /// Completes, with the cause, when the machine can be used no more.
    pub(crate) async fn ended(&mut self) -> Failure {
        let virtiofsds = select_all(self.virtiofsds.iter_mut().map(|child| child.wait().boxed()));
        let cause = tokio::select! {
            _ = self.qemu.wait() => "QEMU ended",
            _ = virtiofsds => "a virtiofsd ended",
            _ = &mut self.link => "the guest's agent broke off",
        };
        // The others follow when QEMU ends, and may be noticed first.
        match timeout(Duration::from_secs(1), self.qemu.wait()).await {
            Ok(Ok(status)) if status.success() => {
                FailureKind::Failed.because("the guest powered off or crashed")
            }
            Ok(Ok(status)) => ended("QEMU", status),
            _ => FailureKind::Failed.because(cause),
        }
    }
}

/// The image's hash is signed, so it is trusted to be well formed.
async fn take_out_boot_files(namespace: &Namespace, image: &Path, said: &Tail) -> Result<()> {
    namespace.create_folder(sandbox::BOOT.as_ref())?;
    for name in BOOT_FILES {
        let mut command = namespace.command("KILL", "unsquashfs".as_ref());
        command.arg("-cat").arg(image).arg(format!("boot/strongroom-{name}"));
        command.stdout(namespace.create_file(&Path::new(sandbox::BOOT).join(name))?);
        if !said.spawn(&mut command)?.wait().await?.success() {
            return Err(FailureKind::Invalid.because(format!("the image has no {name} that can be read")));
        }
    }
    Ok(())
}

/// The daemon's end, and the end for a child.
fn socket_pair() -> Result<(UnixStream, Stdio)> {
    let (own, theirs) = UnixStream::pair().context(|| "cannot make a socket")?;
    Ok((own, OwnedFd::from(theirs.into_std()?).into()))
}

fn ended(program: &str, status: std::process::ExitStatus) -> Failure {
    FailureKind::Failed.because(format!("{program} ended ({status})"))
}
