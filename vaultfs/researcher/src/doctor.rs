//! What this computer lacks, and how to mend it. None of it needs the passphrase.

use std::os::unix::fs::MetadataExt;

use serde::Serialize;
use strongroom_client::{Home, Invited};
use strongroom_common::{Result, Timestamp};
use strongroom_keys::{Service, Site, locking_token};
use strongroom_local::files;
use strongroom_transport::{Address, Pulse};

use crate::Researcher;

/// One-time codes are the first thing to fail.
const CLOCK_ALLOWANCE_SECONDS: i64 = 30;

const IDENTITY: Check = Check("identity");
const PCSCD: Check = Check("pcscd");
const PINS: Check = Check("pins");
const CLOCK: Check = Check("clock");

/// How one check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// All is well.
    Ok,
    /// Something is lacking, and vaults work without it.
    Note,
    /// It must be mended.
    Failed,
}

/// What one check has found.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// The check's name.
    pub check: &'static str,
    /// How it came out.
    pub status: Status,
    /// What was found.
    pub found: String,
    /// What to do about it.
    pub remedy: Option<String>,
}

/// A check, by its name.
#[derive(Clone, Copy)]
pub struct Check(pub &'static str);

impl Check {
    /// A finding that all is well.
    pub fn ok(self, found: impl ToString) -> Finding {
        Finding { check: self.0, status: Status::Ok, found: found.to_string(), remedy: None }
    }

    /// A finding of something that must be mended.
    pub fn failed(self, found: impl ToString, remedy: impl ToString) -> Finding {
        Finding { status: Status::Failed, remedy: Some(remedy.to_string()), ..self.ok(found) }
    }

    /// A finding of something that vaults work without.
    pub fn noted(self, found: impl ToString, remedy: impl ToString) -> Finding {
        Finding { status: Status::Note, ..self.failed(found, remedy) }
    }
}

impl Researcher {
    /// Checks the identity file, and pcscd with any YubiKey that the file is locked to.
    pub fn examine_identity(&self) -> [Finding; 2] {
        let (finding, token) = identity(&self.home);
        [finding, pcscd(token)]
    }

    /// Checks the pins, both services and the clock: those of an `invitation`, or else of the user's own site.
    pub fn examine_site(&self, invitation: Option<Result<Invited>>) -> Vec<Finding> {
        let (site, addresses) = match pins(&self.home, invitation) {
            Ok(pinned) => pinned,
            Err(finding) => return vec![finding],
        };
        let (name, issuer) = (&site.certificate().name, site.issuer());
        let mut findings =
            vec![PINS.ok(format!("the certificates of \"{name}\" lead to the issuer {issuer}"))];
        let mut offsets = Vec::new();
        for (service, address) in [Service::Main, Service::Audit].into_iter().zip(&addresses) {
            findings.push(ask(&site, service, address, &mut offsets));
        }
        findings.push(clock(&offsets));
        findings
    }
}

fn pins(home: &Home, invitation: Option<Result<Invited>>) -> Result<(Site, [Address; 2]), Finding> {
    let mend = |failure| {
        PINS.failed(
            failure,
            "Mend that file. Or move config.toml and site.json away, and register again under the same name.",
        )
    };
    home.registered_profile().map_err(mend)?;
    match invitation {
        Some(Ok(invited)) => Ok((invited.site, [invited.main_service, invited.audit_service])),
        Some(Err(failure)) => Err(PINS.failed(failure, "The site-key admin makes the invitation.")),
        None => home.profile().map(|own| (own.site, [own.main_service, own.audit_service])).map_err(mend),
    }
}

/// With the serial number of the YubiKey that it is locked to.
fn identity(home: &Home) -> (Finding, Option<u32>) {
    let file = home.identity_file();
    let read = files::optional(locking_token(&file));
    let token = read.clone().ok().flatten().flatten().map(|(serial, _)| serial);
    let finding = match read {
        Ok(None) if matches!(home.registered_profile(), Ok(None)) => {
            IDENTITY.noted("you have none yet", "Run `strongroom register NAME`.")
        }
        Ok(None) if home.receiving_key_file().exists() => {
            IDENTITY.noted("you have none here", "This computer works under delegations, which need none.")
        }
        Ok(None) => IDENTITY.failed(
            format!("there is no {}", file.display()),
            "Put your backup there, or run `strongroom recover start`.",
        ),
        Err(failure) => IDENTITY.failed(failure, "Mend it, or put your backup there."),
        Ok(Some(_)) if file.metadata().is_ok_and(|found| found.mode() & 0o077 != 0) => {
            IDENTITY.failed(format!("others may read {}", file.display()), "Run `chmod 600` on it.")
        }
        Ok(Some(_)) => IDENTITY.ok(file.display()),
    };
    (finding, token)
}

fn pcscd(needed: Option<u32>) -> Finding {
    match (strongroom_token::plugged_in(), needed) {
        (Err(failure), None) => PCSCD.noted(failure, "That matters only if you use a YubiKey."),
        (Err(failure), Some(serial)) => {
            PCSCD.failed(failure, format!("Your identity is locked to YubiKey {serial}."))
        }
        (Ok(serials), Some(serial)) if !serials.contains(&serial) => {
            PCSCD.failed(format!("your identity is locked to YubiKey {serial}"), "Plug it in.")
        }
        (Ok(serials), _) => PCSCD.ok(format!("it answers; YubiKeys plugged in: {}", serials.len())),
    }
}

/// Adds to `offsets` how many seconds this computer's clock is surely ahead of the service's.
fn ask(site: &Site, service: Service, address: &Address, offsets: &mut Vec<(Service, i64)>) -> Finding {
    let check = Check(service.name());
    let (before, answer, after) = (Timestamp::now(), Pulse::take(site, service, address), Timestamp::now());
    let pulse = match (answer, address) {
        (Ok(pulse), _) => pulse,
        (Err(failure), Address::Socket(_)) => {
            return check.failed(
                failure,
                "Ask its operator whether it runs on this host, and under this site's keys.",
            );
        }
        (Err(failure), Address::Network(_)) => {
            return check.failed(
                failure,
                "Check the network, any VPN or firewall, and the clock; then ask its operator.",
            );
        }
    };
    let ours = pulse.time.micros().max(before.micros()).min(after.micros());
    offsets.push((service, ours.saturating_sub(pulse.time.micros()) / 1_000_000));
    match pulse.healthy {
        true => check.ok(format!("it answers at {address}, and holds its certified key")),
        false => check.noted(
            format!("it answers at {address}, but has a problem"),
            "Its operator sees which at /health.",
        ),
    }
}

fn clock(offsets: &[(Service, i64)]) -> Finding {
    let remedy = "Run `sudo timedatectl set-ntp true`. If this clock is right, tell the service's operator.";
    match offsets.iter().max_by_key(|(_, seconds)| seconds.abs()) {
        None => {
            CLOCK.noted(format!("it says {}, and no service gave its own time", Timestamp::now()), remedy)
        }
        Some((service, seconds)) if seconds.abs() > CLOCK_ALLOWANCE_SECONDS => {
            let side = if *seconds > 0 { "ahead of" } else { "behind" };
            CLOCK.failed(format!("it is {} seconds {side} that of {service}", seconds.abs()), remedy)
        }
        Some(_) => CLOCK.ok("it agrees with the site's"),
    }
}

#[test]
fn the_clock_is_held_to_the_service_that_differs_most() {
    assert!(clock(&[(Service::Main, 30), (Service::Audit, -30)]).status == Status::Ok);
    let late = clock(&[(Service::Main, 2), (Service::Audit, -31)]);
    assert!(late.status == Status::Failed && late.found.contains("31 seconds behind that of the audit"));
}
