//! `strongroom-ceremony site invitation`.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_keys::{PublicKey, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::say;
use strongroom_transport::Address;

#[derive(clap::Args)]
pub(crate) struct Invite {
    /// The site's certificates
    #[arg(long, value_name = "FILE")]
    site: PathBuf,
    /// The issuer's public key
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Where users reach the main service: HOST:PORT, or on its own host its socket's path
    #[arg(long, value_name = "ADDRESS", default_value = strongroom_api::DEFAULT_SOCKET)]
    main_service: Address,
    /// Where they reach the audit service
    #[arg(long, value_name = "ADDRESS", default_value = strongroom_audit_protocol::DEFAULT_SOCKET)]
    audit_service: Address,
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Invite {
    pub(crate) fn run(self) -> Result<()> {
        let Self { site, issuer, main_service, audit_service, out } = self;
        let site = SiteBundle::load(&site)?.verify(&issuer)?;
        strongroom_ceremony::invitation(&site, main_service, audit_service).create(&out)?;
        let name = &site.certificate().name;
        say(format_args!(
            "Wrote {} for \"{name}\". It holds no secret, and is the same for everyone.",
            out.display()
        ))?;
        say("Whoever can change it on its way chooses whom its reader trusts, so hand it out yourself.")?;
        say("Next, each user runs `strongroom register NAME --invitation FILE`.")
    }
}
