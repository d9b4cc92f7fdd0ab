//! `strongroom-ceremony site invitation`.

use std::path::PathBuf;

use strongroom_client::Invitation;
use strongroom_common::Result;
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_keys::{PublicKey, SiteBundle};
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
        let site = SiteBundle::load(&site)?;
        let name = site.verify(&issuer)?.certificate().name.clone();
        Invitation { issuer, main_service, audit_service, site }.create(&out)?;
        say(format_args!(
            "Wrote {} for \"{name}\". It holds no secret, and is the same for everyone.",
            out.display()
        ))?;
        say("Whoever can change it on its way chooses whom its reader trusts, so hand it out yourself.")?;
        say("Next, each user runs `strongroom register NAME --invitation FILE`.")
    }
}
