//! Starts and stops the daemon.

use std::net::TcpListener;
use std::sync::Arc;

use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::{Shutdown, WebSettings, claim_folder, monitoring};
use strongroom_local::files;
use tokio::sync::Notify;

use crate::entry;
use crate::folder::Folder;
use crate::host::Host;
use crate::machine::Hardware;
use crate::reporter::Reporter;
use crate::run::Ground;
use crate::tools::{self, Tools};

/// Runs the host in `folder` until `shutdown`, and then stops its VMs in an orderly way.
pub fn serve(folder: &Folder, tools: Tools, shutdown: Shutdown) -> Result<()> {
    if rustix::process::geteuid().is_root() {
        return Err(FailureKind::Usage.because(
            "a guest that broke out of QEMU would be root; run this as a user that does nothing else",
        ));
    }
    let config = folder.config()?;
    let (_claim, site) = (claim_folder(folder.path())?, folder.site(&config)?);
    let credentials = folder.credentials(&site)?;
    tools.try_out()?;
    if let Some(mirror) = &config.mirror {
        check_mirror(mirror, folder)?;
    }
    let hardware = Hardware {
        tools,
        is_accelerated: tools::is_accelerated(config.accelerator)?,
        mirror: config.mirror.clone(),
        private_mount_point: folder.private_mount_point(),
    };
    files::create_private_folder(&hardware.private_mount_point)?;

    let runtime = tokio::runtime::Runtime::new()?;
    let stop = shutdown.watch(&runtime)?;
    let listener =
        TcpListener::bind(config.listen).context(|| format!("cannot listen at {}", config.listen))?;
    listener.set_nonblocking(true)?;
    let monitor = config.monitor.as_ref().map(WebSettings::bind).transpose()?;
    let listening = listener.local_addr()?.to_string();
    let means = if hardware.is_accelerated { "on KVM" } else { "under emulation" };
    tracing::info!("{} is listening at {listening}, and runs VMs {means}", credentials.certificate.name);

    let address = config.address.as_ref().map_or(listening, ToString::to_string);
    let ground = Ground { folder: folder.clone(), config, hardware, site: site.into(), news: Notify::new() };
    let reporter = Arc::new(Reporter::new(Host::new(ground), credentials, address));
    let tls = entry::tls(&reporter)?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        tokio::spawn(entry::keep_accepting(listener, tls, reporter.clone()));
        monitor.map(|port| tokio::spawn(port.serve(monitoring(reporter.clone()), stop.clone())));
        let close = async {
            stop.await;
            reporter.host.close().await;
            // So that the VMs' quota comes back now, and not when the host counts as lost.
            reporter.refresh().await;
        };
        tokio::select! {
            () = reporter.keep_reporting() => {}
            () = close => {}
        }
        Ok(())
    })
}

fn check_mirror(mirror: &std::path::Path, folder: &Folder) -> Result<()> {
    let real = mirror.read_dir().and_then(|_| mirror.canonicalize());
    let real = real.context(|| format!("cannot use the mirror {}", mirror.display()))?;
    let holds_secrets =
        [folder.path().to_owned(), folder.accounts()].iter().any(|own| own.starts_with(&real));
    match holds_secrets {
        true => Err(FailureKind::Invalid
            .because("every guest reads the mirror, so it cannot hold the host's own files")),
        false => Ok(()),
    }
}
