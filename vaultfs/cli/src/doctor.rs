//! `strongroom doctor`: what this computer lacks, and how to mend it. It needs no passphrase.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use serde::Serialize;
use strongroom_client::{Home, Joining};
use strongroom_common::process::{say, say_json};
use strongroom_common::{FailureKind, Result, Timestamp, files};
use strongroom_keys::{Service, Site, locking_token};
use strongroom_transport::{Address, Pulse};

/// One-time codes are the first thing to fail.
const CLOCK_ALLOWANCE_SECONDS: i64 = 30;

#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// Print each finding as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    joining: Joining,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Status {
    Ok,
    /// Vaults work without it.
    Note,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    status: Status,
    found: String,
    remedy: Option<String>,
}

fn ok(found: impl ToString) -> Finding {
    Finding { status: Status::Ok, found: found.to_string(), remedy: None }
}

fn failed(found: impl ToString, remedy: impl ToString) -> Finding {
    Finding { status: Status::Failed, found: found.to_string(), remedy: Some(remedy.to_string()) }
}

fn noted(found: impl ToString, remedy: impl ToString) -> Finding {
    Finding { status: Status::Note, ..failed(found, remedy) }
}

impl Doctor {
    pub(crate) fn run(&self, home: &Home) -> Result<()> {
        let mut failures = Vec::new();
        let mut tell = |check: &'static str, finding: Finding| {
            failures.extend((finding.status == Status::Failed).then_some(check));
            self.print(check, &finding)
        };
        tell("fuse", fuse())?;
        tell("pinentry", pinentry())?;
        let (finding, token) = identity(home);
        tell("identity", finding)?;
        tell("pcscd", pcscd(token))?;
        match self.pins(home) {
            Err(finding) => tell("pins", finding)?,
            Ok((site, addresses)) => {
                let name = &site.certificate().name;
                tell(
                    "pins",
                    ok(format!("the certificates of \"{name}\" lead to the issuer {}", site.issuer())),
                )?;
                let mut offsets = Vec::new();
                for (service, address) in [Service::Main, Service::Audit].into_iter().zip(&addresses) {
                    tell(service.name(), ask(&site, service, address, &mut offsets))?;
                }
                tell("clock", clock(&offsets))?;
            }
        }
        match &failures[..] {
            [] => Ok(()),
            _ => Err(FailureKind::Failed.because(format!("these checks failed: {}", failures.join(", ")))),
        }
    }

    fn print(&self, check: &str, finding: &Finding) -> Result<()> {
        #[derive(Serialize)]
        struct Line<'a> {
            check: &'a str,
            #[serde(flatten)]
            finding: &'a Finding,
        }
        if self.json {
            return say_json(&Line { check, finding });
        }
        let status = match finding.status {
            Status::Ok => "ok",
            Status::Note => "note",
            Status::Failed => "FAILED",
        };
        say(format_args!("{status:7} {check:9} {}", finding.found))?;
        finding.remedy.iter().try_for_each(|remedy| say(format_args!("{:17} {remedy}", "")))
    }

    fn pins(&self, home: &Home) -> Result<(Site, [Address; 2]), Finding> {
        let mend =
            "Mend that file. Or move config.toml and site.json away, and register again under the same name.";
        match home.registered_profile().map_err(|failure| failed(failure, mend))? {
            Some(profile) if !self.joining.is_named() => {
                Ok((profile.site, [profile.main_service, profile.audit_service]))
            }
            _ => self
                .joining
                .site()
                .map_err(|failure| failed(failure, "The site-key admin makes the invitation.")),
        }
    }
}

fn fuse() -> Finding {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "Run `sudo chmod 666 /dev/fuse`, which is its usual mode.",
            _ => "Run `sudo modprobe fuse`, or start the container with that device.",
        };
        return failed(format!("cannot open /dev/fuse: {error}"), remedy);
    }
    match which::which("fusermount3").ok().and_then(|path| Some((path.metadata().ok()?, path))) {
        None => failed("there is no fusermount3", "Install the package fuse3."),
        Some((file, path)) if file.mode() & 0o4000 == 0 && !rustix::process::geteuid().is_root() => {
            failed(format!("{} is not set-user-id", path.display()), "Install the package fuse3 again.")
        }
        Some(_) => ok("vaults can be mounted"),
    }
}

fn pinentry() -> Finding {
    match which::which(crate::window::program()) {
        Ok(path) => ok(format!("`strongroom open` asks through {}", path.display())),
        Err(_) => {
            noted("there is none, so passphrases need a terminal", "Install pinentry-gnome3 or pinentry-qt.")
        }
    }
}

/// With the serial number of the YubiKey that it is locked to.
fn identity(home: &Home) -> (Finding, Option<u32>) {
    let file = home.identity_file();
    let read = files::optional(locking_token(&file));
    let token = read.clone().ok().flatten().flatten().map(|(serial, _)| serial);
    let finding = match read {
        Ok(None) if matches!(home.registered_profile(), Ok(None)) => {
            noted("you have none yet", "Run `strongroom register NAME`.")
        }
        Ok(None) => failed(
            format!("there is no {}", file.display()),
            "Put your backup there, or run `strongroom recover start`.",
        ),
        Err(failure) => failed(failure, "Mend it, or put your backup there."),
        Ok(Some(_)) if file.metadata().is_ok_and(|found| found.mode() & 0o077 != 0) => {
            failed(format!("others may read {}", file.display()), "Run `chmod 600` on it.")
        }
        Ok(Some(_)) => ok(file.display()),
    };
    (finding, token)
}

fn pcscd(needed: Option<u32>) -> Finding {
    match (strongroom_token::plugged_in(), needed) {
        (Err(failure), None) => noted(failure, "That matters only if you use a YubiKey."),
        (Err(failure), Some(serial)) => {
            failed(failure, format!("Your identity is locked to YubiKey {serial}."))
        }
        (Ok(serials), Some(serial)) if !serials.contains(&serial) => {
            failed(format!("your identity is locked to YubiKey {serial}"), "Plug it in.")
        }
        (Ok(serials), _) => ok(format!("it answers; YubiKeys plugged in: {}", serials.len())),
    }
}

/// Adds to `offsets` how many seconds this computer's clock is surely ahead of the service's.
fn ask(site: &Site, service: Service, address: &Address, offsets: &mut Vec<(Service, i64)>) -> Finding {
    let (before, answer, after) = (Timestamp::now(), Pulse::take(site, service, address), Timestamp::now());
    let pulse = match (answer, address) {
        (Ok(pulse), _) => pulse,
        (Err(failure), Address::Socket(_)) => {
            return failed(
                failure,
                "Ask its operator whether it runs on this host, and under this site's keys.",
            );
        }
        (Err(failure), Address::Network(_)) => {
            return failed(
                failure,
                "Check the network, any VPN or firewall, and the clock; then ask its operator.",
            );
        }
    };
    let ours = pulse.time.micros().max(before.micros()).min(after.micros());
    offsets.push((service, ours.saturating_sub(pulse.time.micros()) / 1_000_000));
    match pulse.healthy {
        true => ok(format!("it answers at {address}, and holds its certified key")),
        false => noted(
            format!("it answers at {address}, but has a problem"),
            "Its operator sees which at /health.",
        ),
    }
}

fn clock(offsets: &[(Service, i64)]) -> Finding {
    let remedy = "Run `sudo timedatectl set-ntp true`. If this clock is right, tell the service's operator.";
    match offsets.iter().max_by_key(|(_, seconds)| seconds.abs()) {
        None => noted(format!("it says {}, and no service gave its own time", Timestamp::now()), remedy),
        Some((service, seconds)) if seconds.abs() > CLOCK_ALLOWANCE_SECONDS => {
            let side = if *seconds > 0 { "ahead of" } else { "behind" };
            failed(format!("it is {} seconds {side} that of {service}", seconds.abs()), remedy)
        }
        Some(_) => ok("it agrees with the site's"),
    }
}

#[test]
fn the_clock_is_held_to_the_service_that_differs_most() {
    assert!(clock(&[(Service::Main, 30), (Service::Audit, -30)]).status == Status::Ok);
    let late = clock(&[(Service::Main, 2), (Service::Audit, -31)]);
    assert!(late.status == Status::Failed && late.found.contains("31 seconds behind that of the audit"));
}
