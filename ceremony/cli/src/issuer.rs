//! `strongroom-ceremony issuer`.

use std::path::PathBuf;

use strongroom_ceremony::{Issuer, SiteKeyDetails, SiteName, SitePublicKey, TokenKeys};
use strongroom_common::{AccountName, Result};
use strongroom_keys::{PublicKey, SiteBundle, SiteCertificate};
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::say;

use crate::consent::Consent;
use crate::keys::{NewKeyFile, Signing};
use crate::passphrase::{OfSigningKey, say_changed};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the issuer's key
    Init(NewKeyFile),
    /// Change the passphrase of the issuer's key
    Passphrase(OfSigningKey),
    /// Certify a site key: to found a site, or in place of one that is lost or whose holder has left
    CertifySite(Box<CertifySite>),
}

#[derive(clap::Args)]
pub(crate) struct CertifySite {
    /// What people call the site
    #[arg(long, required_unless_present = "replaces")]
    name: Option<SiteName>,
    /// The site.json of the site whose key this one replaces
    #[arg(long, value_name = "FILE")]
    replaces: Option<PathBuf>,
    /// The site key's public key, from `strongroom-ceremony site init`
    #[arg(long, value_name = "KEY", required_unless_present = "site_token")]
    site_key: Option<PublicKey>,
    /// Instead, the file from `strongroom-ceremony site init --token`
    #[arg(long, value_name = "FILE", conflicts_with = "site_key")]
    site_token: Option<PathBuf>,
    /// The site-key admin's account name
    #[arg(long, value_name = "ACCOUNT")]
    holder: AccountName,
    #[command(flatten)]
    signing: Signing,
    #[command(flatten)]
    consent: Consent,
}

impl Command {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        match self {
            Self::Init(new) => {
                let made = Issuer::at(new.file.clone(), passphrase.dialogue()).create(new.strength)?;
                new.announce(Issuer::KEY_NAME, &made)?;
                say(
                    "Every service and user pins that public key. Next, the site-key admin runs `strongroom-ceremony site init`.",
                )
            }
            Self::Passphrase(OfSigningKey { file, new }) => {
                Issuer::at(file.clone(), new.dialogue(passphrase)).change_passphrase(new.strength)?;
                say_changed(&file)
            }
            Self::CertifySite(request) => request.run(passphrase),
        }
    }
}

impl CertifySite {
    fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let Self { name, replaces, site_key, site_token, holder, signing, consent } = self;
        let key = match site_token {
            Some(file) => SitePublicKey::OnToken(TokenKeys::load(&file)?.into()),
            None => SitePublicKey::InFile(site_key.expect("clap requires one of the two")),
        };
        let replaces = replaces.as_deref().map(SiteBundle::load).transpose()?;
        let issuer = Issuer::at(signing.key.clone(), passphrase.dialogue());
        let certification = issuer.prepare_certificate(SiteKeyDetails { name, replaces, key, holder })?;
        let SiteCertificate { name, key, custody, holder, .. } = certification.certificate();
        let summary = [
            match certification.replaces() {
                Some(old) => format!(
                    "REPLACE site key {} of \"{}\", which {} holds. It then signs nothing new.",
                    old.generation, old.name, old.holder
                ),
                None => format!("A new site, \"{name}\"."),
            },
            format!("{holder} keeps its key {custody}."),
            format!("Check the key with {holder}, in person or by phone: {key}"),
        ];
        signing.show(Issuer::KEY_NAME, &summary)?;
        consent.ask()?;
        let next =
            "the site-key admin certifies both services with `strongroom-ceremony site certify-service`";
        signing.write(&certification.approve()?, next)
    }
}
