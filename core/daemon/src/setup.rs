//! The guided first run. It does what is still to do, so it is run again after each wait for someone else.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use strongroom_common::{FailureKind, Result};
use strongroom_keys::{PublicIdentity, PublicKey, Service, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::{note, say};
use strongroom_terminal::question;

use crate::{ServiceFolder, WebSettings};

/// Where the packaged unit has the main service's folder.
pub const MAIN_FOLDER: &str = "/var/lib/strongroom";
/// Where it has the audit service's.
pub const AUDIT_FOLDER: &str = "/var/lib/strongroom-audit";

/// Asks until the answer can be read. An empty one means `default`, if there is one.
pub fn ask<T: FromStr<Err: Display>>(question: &str, default: Option<&str>) -> Result<T> {
    loop {
        let answer = line(question, default)?;
        match answer.parse() {
            Ok(value) => return Ok(value),
            Err(error) => note(format_args!("That will not do: {error}.")),
        }
    }
}

/// Asks where to listen for something that is optional.
pub fn ask_to_listen(question: &str, default: &str) -> Result<Option<SocketAddr>> {
    struct Choice(Option<SocketAddr>);
    impl FromStr for Choice {
        type Err = &'static str;

        fn from_str(text: &str) -> Result<Self, Self::Err> {
            match text.to_ascii_lowercase().as_str() {
                "no" | "n" => Ok(Self(None)),
                other => {
                    other.parse().map(Some).map(Self).map_err(|_| "give an IP address and a port, or no")
                }
            }
        }
    }
    ask(&format!("{question} Give ADDRESS:PORT, or no."), Some(default)).map(|Choice(address)| address)
}

/// Asks for the key that everything else is checked against.
pub fn ask_for_issuer() -> Result<PublicKey> {
    ask("What is the issuer's public key? `strongroom-ceremony issuer init` printed it.", None)
}

/// Says so if the config's `table` would keep the daemon from starting.
pub fn warn_without_tls(table: &str, settings: Option<&WebSettings>) -> Result<()> {
    match settings.is_some_and(WebSettings::lacks_tls) {
        true => say(format_args!("Before it can start, give [{table}] a certificate and a key there.")),
        false => Ok(()),
    }
}

fn line(question: &str, default: Option<&str>) -> Result<String> {
    let shown = default.map_or_else(|| question.to_owned(), |default| format!("{question} [{default}]"));
    let ended = || FailureKind::Usage.because("the input ended; `init` takes the same answers as options");
    let answer = question::line(&shown)?.ok_or_else(ended)?;
    Ok(default.filter(|_| answer.is_empty()).map_or(answer, str::to_owned))
}

/// Whether both lead to one folder, or will once it is made.
pub fn is_same_folder(one: &Path, other: &Path) -> bool {
    let real = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    real(one) == real(other)
}

impl ServiceFolder {
    /// Whether it is the one that the packaged unit serves. Only that unit has a folder under `/run`.
    pub fn is_packaged(&self) -> bool {
        let packaged = if self.service() == Service::Main { MAIN_FOLDER } else { AUDIT_FOLDER };
        is_same_folder(self.path(), packaged.as_ref())
    }

    /// The socket for a new config: `packaged` itself, or one of that name in this folder.
    pub fn choose_socket(&self, packaged: &str) -> PathBuf {
        let packaged = Path::new(packaged);
        packaged.file_name().filter(|_| !self.is_packaged()).map_or(packaged, Path::new).to_owned()
    }

    /// Says how to start `program` on this folder, and who will reach its `socket`.
    pub fn say_how_to_start(&self, program: &str, socket: &Path) -> Result<()> {
        if self.is_packaged() {
            return say(format_args!("Next, start it: `sudo systemctl enable --now {program}`."));
        }
        let folder = std::path::absolute(self.path())?;
        say(format_args!(
            "Its socket is {}, which the invitation must name for this host's users.",
            socket.display()
        ))?;
        if socket.starts_with(&folder) {
            say(
                "Other Unix users cannot enter that folder. For them, set `socket` to a path that they can reach.",
            )?;
        }
        say(format_args!("Next, start it: `{program} serve {}`.", folder.display()))
    }

    /// Whether `init` has been run.
    pub fn is_made(&self) -> Result<bool> {
        self.check_owner()?;
        Ok(self.config().try_exists()?)
    }

    /// Asks for the site's bundle, unless the folder has it. Returns whether the daemon can start.
    pub fn get_certified(&self, issuer: &PublicKey) -> Result<bool> {
        if !self.site_file().try_exists()? {
            let fingerprint = PublicIdentity::load(&self.public_key_file())?.fingerprint();
            say(format_args!(
                "The site key must certify {}, whose fingerprint is {fingerprint}.",
                self.service()
            ))?;
            say(format_args!("Give {} to the site-key admin, who runs", self.public_key_file().display()))?;
            say(format_args!(
                "`strongroom-ceremony site certify-service {}`, the same for the other service, and `site bundle`.",
                self.service().name()
            ))?;
            let answer =
                question::line("Where is the site.json that they made? An empty line stops for now.")?;
            let Some(file) = answer.filter(|answer| !answer.is_empty()).map(PathBuf::from) else {
                return say("Run this again when you have it.").map(|()| false);
            };
            self.install_site(&SiteBundle::load(&file)?, issuer)?;
        }
        let (site, _) = self.certified_identity(issuer)?;
        say(format_args!("This is {} of \"{}\".", self.service(), site.certificate().name))?;
        say(format_args!("Its settings are in {}.", self.config().display())).map(|()| true)
    }
}

#[test]
fn only_the_packaged_folder_gets_a_socket_under_run() {
    let socket = |folder: &str, service| {
        ServiceFolder::new(folder.into(), service, "key", "db").choose_socket("/run/a/b.sock")
    };
    for (folder, service) in [("/var/lib/strongroom/", Service::Main), (AUDIT_FOLDER, Service::Audit)] {
        assert_eq!(socket(folder, service), Path::new("/run/a/b.sock"));
    }
    for folder in ["/var/lib/strongroom/second", "strongroom", AUDIT_FOLDER] {
        assert_eq!(socket(folder, Service::Main), Path::new("b.sock"));
    }
}
