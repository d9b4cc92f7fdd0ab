//! `strongroom-ceremony site`.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_client::escrow::custody_of;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, RandomId, Result, SiteId, Timestamp};
use strongroom_keys::{
    Algorithm, Instruction, Order, PublicIdentity, Service, ServiceCertificate, Signed, SiteCertificate,
    Statement,
};
use strongroom_token::HardwareToken;

use crate::bundle::Bundle;
use crate::consent::Consent;
use crate::invitation::Invite;
use crate::keys::{NewKey, Signing, TokenKeys};
use crate::sign::Sign;

const WHOSE: &str = "the site key";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the site key
    Init {
        #[command(flatten)]
        new: NewKey,
        /// Use the key on this YubiKey, after `token setup`; FILE then only names it, and is no secret
        #[arg(long, value_name = "SERIAL")]
        token: Option<u32>,
    },
    /// Read a super-admin's request in plain words, and sign its order
    Sign(Sign),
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
    /// Write the one file with which people join the site: its addresses, and the keys to pin
    Invitation(Box<Invite>),
    /// Sign the order that founds the site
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
    #[command(flatten)]
    consent: Consent,
}

impl Command {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        match self {
            Self::Init { new, token: Some(serial) } => {
                let keys = TokenKeys::of(&HardwareToken::open(serial, passphrase)?, serial)?;
                keys.create(&new.file)?;
                say(format_args!(
                    "The site key is {}: {}",
                    custody_of(Some(&keys.token), &keys.identity)?,
                    keys.identity.signing_key
                ))?;
                say(format_args!(
                    "Next, the issuer certifies {} with `strongroom-ceremony issuer certify-site`.",
                    new.file.display()
                ))
            }
            Self::Sign(sign) => sign.run(passphrase),
            Self::Init { new, token: None } => {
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
            Self::Invitation(invite) => invite.run(),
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
                let instruction = Instruction::FirstSuperAdmin { account, identity: identity.into() };
                signer.sign(
                    &Order { id: RandomId::generate(), issued: Timestamp::now(), expires, instruction },
                    &summary,
                    passphrase,
                    &next,
                )
            }
        }
    }
}

impl SiteSigner {
    /// It is not checked: a false one makes a signature that nothing accepts.
    pub(crate) fn certificate(&self) -> Result<(SiteId, SiteCertificate)> {
        let signed = Signed::<SiteCertificate>::load(&self.certificate)?;
        Ok((signed.unverified_site()?, signed.unverified()?))
    }

    pub(crate) fn sign<T: Statement>(
        &self,
        statement: &T,
        summary: &[String],
        passphrase: &PassphraseSource,
        next: &str,
    ) -> Result<()> {
        self.sign_if(statement, summary, || self.consent.ask(), passphrase, next)
    }

    pub(crate) fn sign_if<T: Statement>(
        &self,
        statement: &T,
        summary: &[String],
        ask: impl FnOnce() -> Result<()>,
        passphrase: &PassphraseSource,
        next: &str,
    ) -> Result<()> {
        let (site, certificate) = self.certificate()?;
        let summary = [&[format!("For the site \"{}\", {site}:", certificate.name)], summary].concat();
        let key = self.signing.agree(&summary, ask, passphrase, WHOSE)?;
        self.signing.check_key(&*key, &certificate.key)?;
        self.signing.write(statement, site, &*key, next)
    }
}
