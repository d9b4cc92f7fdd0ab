//! `strongroom-ceremony site bundle`.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_keys::{PublicKey, Signed, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(crate) struct Bundle {
    /// The issuer's public key
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// The issuer's certificate of the site key
    #[arg(long, value_name = "FILE")]
    certificate: PathBuf,
    /// The main service's certificate
    #[arg(long, value_name = "FILE")]
    main: PathBuf,
    /// The audit service's certificate
    #[arg(long, value_name = "FILE")]
    audit: PathBuf,
    /// After the issuer has replaced the site key: the site.json that this one follows
    #[arg(long, value_name = "FILE")]
    replaces: Option<PathBuf>,
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Bundle {
    pub(crate) fn run(&self) -> Result<()> {
        let earlier = self.replaces.as_deref().map(SiteBundle::load).transpose()?;
        let (site, main, audit) =
            (Signed::load(&self.certificate)?, Signed::load(&self.main)?, Signed::load(&self.audit)?);
        let site = strongroom_ceremony::bundle(&self.issuer, site, main, audit, earlier)?;
        site.bundle().create(&self.out)?;
        say(format_args!(
            "Wrote {} for \"{}\". It holds no secret.",
            self.out.display(),
            site.certificate().name
        ))?;
        say(
            "Next, each service needs it, as site.json in its folder; `setup` asks for it and puts it there.",
        )?;
        say("Users need the file that `strongroom-ceremony site invitation` makes from it.")?;
        self.replaces.iter().try_for_each(|_| say("Then a super-admin runs `strongroom-admin order request groups`, for the new key to sign them."))
    }
}
