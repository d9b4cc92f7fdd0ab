//! What the listeners and the monitor need to know of the service behind them.

use strongroom_common::{Hash, Result, Token};
use strongroom_keys::{Identity, Service, Site};

/// A metric's name without the prefix `strongroom_`, its meaning, and its value now.
pub struct Figure(pub &'static str, pub &'static str, pub u64);

/// A running service.
pub trait Daemon: Send + Sync + 'static {
    /// Which it is.
    const SERVICE: Service;

    /// Its site and its keys.
    fn credentials(&self) -> (&Site, &Identity);

    /// Whose `token` this is, so that they get limits of their own on a host that they share. It must be quick.
    fn recognise(&self, token: &Token) -> Option<Hash>;

    /// What its operator should see to now. None names a user, a vault or a file.
    fn problems(&self) -> Result<Vec<String>>;

    /// Its own metrics.
    fn figures(&self) -> Result<Vec<Figure>>;
}

/// What `/health` and `/metrics` tell of. Every [`Daemon`] is one.
pub trait Monitored: Send + Sync {
    /// The value of their `service`.
    fn name(&self) -> &'static str;

    /// As [`Daemon::problems`].
    fn problems(&self) -> Result<Vec<String>>;

    /// As [`Daemon::figures`].
    fn figures(&self) -> Result<Vec<Figure>>;
}

/// [`Daemon`] as a trait object, so that the code which serves one is compiled here, once.
pub(crate) trait AnyDaemon: Monitored {
    fn service(&self) -> Service;
    fn credentials(&self) -> (&Site, &Identity);
    fn recognise(&self, token: &Token) -> Option<Hash>;
}

impl<D: Daemon> AnyDaemon for D {
    fn service(&self) -> Service {
        D::SERVICE
    }

    fn credentials(&self) -> (&Site, &Identity) {
        Daemon::credentials(self)
    }

    fn recognise(&self, token: &Token) -> Option<Hash> {
        Daemon::recognise(self, token)
    }
}

impl<D: Daemon> Monitored for D {
    fn name(&self) -> &'static str {
        D::SERVICE.name()
    }

    fn problems(&self) -> Result<Vec<String>> {
        Daemon::problems(self)
    }

    fn figures(&self) -> Result<Vec<Figure>> {
        Daemon::figures(self)
    }
}
