//! `strongroom-ceremony site`.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, RandomId, Result, Timestamp};
use strongroom_keys::{
    Algorithm, Instruction, Order, PublicIdentity, PublicKey, Service, ServiceCertificate, Signed,
    SiteBundle, SiteCertificate, Statement,
};

use crate::steps::{NewKey, Signing};

const WHOSE: &str = "the site key";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the site key
    Init(NewKey),
    /// Certify the keys of one of the site's services
    CertifyService {
        /// Which service
        service: Service,
        /// The public.json in the service's folder
        identity: PathBuf,
        #[command(flatten)]
        signer: SiteSigner,
    },
    /// Check the three certificates, and put them in the site.json that every program needs
    Bundle(Box<Bundle>),
    /// Sign an order
    #[command(subcommand)]
    Order(OrderCommand),
}

#[derive(clap::Subcommand)]
pub(crate) enum OrderCommand {
    /// Make a registered account the site's first super-admin
    FirstSuperAdmin {
        /// The account
        account: AccountName,
        /// The public.json in that person's Strongroom folder
        identity: PathBuf,
        /// How long the order stays valid
        #[arg(long, value_name = "N", default_value_t = 72, value_parser = clap::value_parser!(u64).range(1..=24 * 30))]
        hours: u64,
        #[command(flatten)]
        signer: SiteSigner,
    },
}

#[derive(clap::Args)]
pub(crate) struct SiteSigner {
    /// The issuer's certificate of the site key
    #[arg(long, value_name = "FILE")]
    certificate: PathBuf,
    #[command(flatten)]
    signing: Signing,
}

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
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Command {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        match self {
            Self::Init(new) => {
                new.create(Algorithm::P256, passphrase, WHOSE)?;
                say(
                    "Next, the issuer certifies that public key with `strongroom-ceremony issuer certify-site`.",
                )
            }
            Self::CertifyService { service, identity, signer } => {
                let identity = PublicIdentity::load(&identity)?;
                let summary = [
                    format!("These keys are those of {service}."),
                    format!("Check their fingerprint with its operator: {}", identity.fingerprint()),
                ];
                let certificate = ServiceCertificate { service, identity, issued: Timestamp::now() };
                let next = "once both services are certified, run `strongroom-ceremony site bundle`";
                signer.sign(&certificate, &summary, passphrase, next)
            }
            Self::Bundle(bundle) => bundle.run(),
            Self::Order(OrderCommand::FirstSuperAdmin { account, identity, hours, signer }) => {
                let identity = PublicIdentity::load(&identity)?;
                let expires = Timestamp::now().plus(Duration::from_hours(hours));
                let summary = [
                    format!("Make {account} the first super-admin. The order runs once, before {expires}."),
                    format!(
                        "Check the fingerprint with {account}, in person or by phone: {}",
                        identity.fingerprint()
                    ),
                ];
                let next = format!("{account} runs `strongroom-admin order execute` on it");
                let instruction = Instruction::FirstSuperAdmin { account, identity };
                signer.sign(
                    &Order { id: RandomId::generate(), expires, instruction },
                    &summary,
                    passphrase,
                    &next,
                )
            }
        }
    }
}

impl SiteSigner {
    fn sign<T: Statement>(
        &self,
        statement: &T,
        summary: &[String],
        passphrase: &PassphraseSource,
        next: &str,
    ) -> Result<()> {
        // Only the site's id is taken from the certificate. A false one makes a signature that nothing accepts.
        let signed = Signed::<SiteCertificate>::load(&self.certificate)?;
        let (site, certificate) = (signed.unverified_site()?, signed.unverified()?);
        let summary = [&[format!("For the site \"{}\", {site}:", certificate.name)], summary].concat();
        let key = self.signing.agree(&summary, passphrase, WHOSE)?;
        self.signing.check_key(&key, &certificate.key)?;
        self.signing.write(statement, site, &key, next)
    }
}

impl Bundle {
    fn run(&self) -> Result<()> {
        let bundle = SiteBundle {
            site: Signed::load(&self.certificate)?,
            main: Signed::load(&self.main)?,
            audit: Signed::load(&self.audit)?,
        };
        let site = bundle.verify(&self.issuer)?;
        bundle.create(&self.out)?;
        say(format_args!(
            "Wrote {} for \"{}\". It holds no secret.",
            self.out.display(),
            site.certificate().name
        ))?;
        say("Next, copy it to site.json in each service's folder, and give it to every user.")
    }
}
