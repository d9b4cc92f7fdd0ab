//! One loopback port, served until it is dropped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use strongroom_common::{Failure, FailureKind, FullVmName, Result};
use strongroom_pages::guard::AppGuard;
use strongroom_researcher::VmVisit;
use tokio::runtime::{Builder, Runtime};

use crate::listener::{self, FORWARDED_PORTS, OwnListener, PAGE_PORTS, Usage};
use crate::pages::{self, Pages};
use crate::{View, forward};

/// A way into a VM from this computer. Dropping it closes every stream, and leaves the guest's desktop running.
pub struct Portal {
    vm: FullVmName,
    address: String,
    usage: Usage,
    runtime: Option<Runtime>,
}

impl Portal {
    /// Serves the screen and the shell to the one browser that opens its address, which leads to `first`.
    pub fn to_pages(visit: VmVisit, first: View) -> Result<Self> {
        first.check_is_installed()?;
        let (mut portal, listener, address) = Self::listening(&visit, listener::bind(PAGE_PORTS)?)?;
        let guard = AppGuard::new(address, listener::own_uid());
        portal.address = guard.address().unwrap_or_default();
        let routes = pages::routes(Pages { visit, guard, first, usage: portal.usage.clone() });
        portal.run(async { drop(axum::serve(listener, routes).await) });
        Ok(portal)
    }

    /// Joins the port `local`, or a free one, to `port` in the guest. `tell` hears of each connection that fails.
    pub fn to_port(
        visit: VmVisit,
        port: u16,
        local: Option<u16>,
        tell: impl Fn(&Failure) + Send + Sync + 'static,
    ) -> Result<Self> {
        if port == 0
            || local.is_some_and(|local| {
                local == 0 || local >= FORWARDED_PORTS.end || PAGE_PORTS.contains(&local)
            })
        {
            return Err(FailureKind::Invalid.because(format!(
                "a port is from 1 on, and on this computer one below {} or from {} to {}, since Strongroom's own pages use the others",
                PAGE_PORTS.start, FORWARDED_PORTS.start, FORWARDED_PORTS.end - 1
            )));
        }
        let socket = listener::bind(local.map_or(FORWARDED_PORTS, |local| local..local + 1))?;
        let (portal, listener, _) = Self::listening(&visit, socket)?;
        portal.run(forward::serve(listener, visit, port, portal.usage.clone(), Arc::new(tell)));
        Ok(portal)
    }

    fn listening(visit: &VmVisit, socket: std::net::TcpListener) -> Result<(Self, OwnListener, SocketAddr)> {
        // So that a VM which cannot be entered is told of now, and by the caller.
        visit.check_entry()?;
        let (runtime, address) =
            (Builder::new_multi_thread().worker_threads(1).enable_all().build()?, socket.local_addr()?);
        let listener = {
            let _within = runtime.enter();
            OwnListener(tokio::net::TcpListener::from_std(socket)?)
        };
        let (vm, usage) = (visit.vm().clone(), Usage::new());
        Ok((
            Self { vm, address: format!("http://{address}/"), usage, runtime: Some(runtime) },
            listener,
            address,
        ))
    }

    fn run(&self, server: impl Future<Output = ()> + Send + 'static) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn(server);
        }
    }

    /// The VM.
    pub fn vm(&self) -> &FullVmName {
        &self.vm
    }

    /// What to open in a browser. That of the pages works once.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// For how long no stream has been open.
    pub fn idle_for(&self) -> Duration {
        self.usage.idle_for()
    }
}

impl Drop for Portal {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
