//! A host's `config.toml`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use strongroom_client::Invited;
use strongroom_common::{Context, FailureKind, Result, parse_span, size};
use strongroom_daemon::WebSettings;
use strongroom_keys::PublicKey;
use strongroom_local::config;
use strongroom_transport::Address;

/// Where a host usually listens for its VMs' users.
pub const USUAL_LISTEN: &str = "0.0.0.0:8760";
/// Where it usually serves `/health` and `/metrics`.
pub const USUAL_MONITOR: &str = "127.0.0.1:8761";
/// How long a VM usually stays up unused.
pub const USUAL_IDLE_AFTER: &str = "8h";

/// What runs a guest's instructions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Accelerator {
    /// KVM if this user may use it, and otherwise software
    #[default]
    Auto,
    /// KVM, or the daemon does not start
    Kvm,
    /// Emulation, which is many times slower
    Software,
}

/// An amount of CPUs and memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// How many CPUs.
    pub cpus: u64,
    /// How many bytes.
    pub memory: u64,
}

impl Offer {
    /// All of this machine's CPUs, and three quarters of its memory. The rest is for QEMU itself and the drives.
    pub fn of_this_machine() -> Self {
        let found = rustix::system::sysinfo();
        let memory = found.totalram.saturating_mul(found.mem_unit.into()) / 4 * 3;
        let cpus = std::thread::available_parallelism().map_or(1, |count| count.get() as u64);
        Self { cpus, memory: memory >> 20 << 20 }
    }
}

/// What a new config says.
pub struct FirstSettings {
    /// The site, and where this host reaches its services.
    pub invited: Invited,
    /// Where to listen for users.
    pub listen: SocketAddr,
    /// Where they reach that, if not at `listen` itself.
    pub address: Option<Address>,
    /// What its VMs may have together.
    pub offer: Offer,
    /// How long a VM stays up unused. Zero is for ever.
    pub idle_after: Duration,
    /// What guests see as `/mirror`.
    pub mirror: Option<PathBuf>,
    /// What runs them.
    pub accelerator: Accelerator,
    /// Where to serve `/health` and `/metrics`.
    pub monitor: Option<SocketAddr>,
}

impl FirstSettings {
    pub(crate) fn to_toml(&self) -> Result<String> {
        check_address(self.listen, self.address.as_ref())?;
        let mirror = match &self.mirror {
            Some(folder) => format!("mirror = {}", config::quote(&std::path::absolute(folder)?)?),
            None => "# mirror = \"/srv/mirror\"".to_owned(),
        };
        Ok(format!(
            "# A relative path starts at this file's folder.\n\n\
             # The issuer's public key. The certificates in site.json must lead to it.\nissuer = \"{}\"\n\n\
             # Where this host reaches the services: HOST:PORT, or a socket's path.\n\
             main_service = {}\naudit_service = {}\n\n\
             # Where it listens for its VMs' users, and the HOST:PORT at which they reach that.\nlisten = \"{}\"\n{}\n\n\
             # What its VMs may have together.\ncpus = {}\nmemory = \"{}MiB\"\n\n\
             # The memory that each drive may use on top of that, for each user.\n# drive_memory = \"256MiB\"\n\n\
             # Stop a VM that has had no open stream and no work for this long. 0s means never.\nidle_after = \"{}s\"\n\n\
             # A folder of packages that every guest can read as /mirror.\n{mirror}\n\n\
             # kvm, software, or auto for KVM if this user may use it.\naccelerator = \"{}\"\n\n\
             # Where to serve /health and /metrics.\n{}",
            self.invited.site.issuer(),
            self.invited.main_service.quote()?,
            self.invited.audit_service.quote()?,
            self.listen,
            config::optional_line("address", self.address.as_ref(), "vms.example.org:8760"),
            self.offer.cpus,
            self.offer.memory >> 20,
            self.idle_after.as_secs(),
            format!("{:?}", self.accelerator).to_lowercase(),
            WebSettings::to_toml(self.monitor.map(WebSettings::plain).as_ref(), "monitor", USUAL_MONITOR)?,
        ))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) issuer: PublicKey,
    pub(crate) main_service: Address,
    pub(crate) audit_service: Address,
    pub(crate) listen: SocketAddr,
    pub(crate) address: Option<Address>,
    pub(crate) cpus: u64,
    #[serde(deserialize_with = "bytes")]
    pub(crate) memory: u64,
    #[serde(default = "usual_drive_memory", deserialize_with = "bytes")]
    pub(crate) drive_memory: u64,
    #[serde(default = "usual_idle_after", deserialize_with = "span")]
    pub(crate) idle_after: Duration,
    pub(crate) mirror: Option<PathBuf>,
    #[serde(default)]
    pub(crate) accelerator: Accelerator,
    pub(crate) monitor: Option<WebSettings>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut read: Self = config::load(path)?;
        check_address(read.listen, read.address.as_ref())
            .context(|| format!("cannot use {}", path.display()))?;
        read.main_service = read.main_service.written_in(path)?;
        read.audit_service = read.audit_service.written_in(path)?;
        read.mirror = read.mirror.map(|folder| config::resolve(path, &folder)).transpose()?;
        read.monitor.iter_mut().try_for_each(|monitor| monitor.settle("[monitor]", path))?;
        Ok(read)
    }
}

fn check_address(listen: SocketAddr, address: Option<&Address>) -> Result<()> {
    match address {
        Some(Address::Socket(_)) => Err(FailureKind::Invalid.because("the address must be HOST:PORT")),
        None if listen.ip().is_unspecified() => Err(FailureKind::Invalid.because(format!(
            "users cannot connect to {listen}, so give the address at which they reach this host"
        ))),
        _ => Ok(()),
    }
}

fn usual_drive_memory() -> u64 {
    256 << 20
}

fn usual_idle_after() -> Duration {
    parse_span(USUAL_IDLE_AFTER).expect("it is a length of time")
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    size::parse(&String::deserialize(from)?).map_err(serde::de::Error::custom)
}

fn span<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    parse_span(&String::deserialize(from)?).map_err(serde::de::Error::custom)
}
