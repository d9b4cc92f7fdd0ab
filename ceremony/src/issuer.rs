//! `strongroom-ceremony issuer`.

use std::path::PathBuf;

use strongroom_client::escrow::custody_of;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, FailureKind, Result, SiteId, Timestamp, text};
use strongroom_keys::{Algorithm, Custody, PublicKey, SiteBundle, SiteCertificate};

use crate::consent::Consent;
use crate::keys::{NewKey, Signing, TokenKeys};

const WHOSE: &str = "the issuer's key";
const MAX_NAME_CHARACTERS: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the issuer's key
    Init(NewKey),
    /// Certify a site key: to found a site, or in place of one that is lost or whose holder has left
    CertifySite(Box<CertifySite>),
}

#[derive(clap::Args)]
pub(crate) struct CertifySite {
    /// What people call the site
    #[arg(long, value_parser = site_name, required_unless_present = "replaces")]
    name: Option<String>,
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

fn site_name(name: &str) -> Result<String> {
    if name.trim().is_empty()
        || name.chars().count() > MAX_NAME_CHARACTERS
        || name.chars().any(text::is_active)
    {
        let message = format!("a site's name is one line of 1 to {MAX_NAME_CHARACTERS} characters");
        return Err(FailureKind::Invalid.because(message));
    }
    Ok(name.trim().to_owned())
}

impl Command {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        match self {
            Self::Init(new) => {
                new.create(Algorithm::Ed25519, passphrase, WHOSE)?;
                say(
                    "Every service and user pins that public key. Next, the site-key admin runs `strongroom-ceremony site init`.",
                )
            }
            Self::CertifySite(request) => request.run(passphrase),
        }
    }
}

impl CertifySite {
    fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        let (site_key, custody) = match self.site_token.as_deref().map(TokenKeys::load).transpose()? {
            Some(TokenKeys { identity, token }) => {
                (Some(identity.signing_key.clone()), custody_of(Some(&token), &identity)?)
            }
            None => (self.site_key, Custody::File),
        };
        let site_key = site_key.filter(|key| key.algorithm() == Algorithm::P256);
        let site_key = site_key.ok_or_else(|| {
            FailureKind::Invalid.because("a site key starts with `p256:`; this is some other key")
        })?;
        let (bundle, holder) = (self.replaces.as_deref().map(SiteBundle::load).transpose()?, self.holder);
        let old = bundle.as_ref().map(|bundle| bundle.site.unverified()).transpose()?;
        let name = self.name.or(old.as_ref().map(|old| old.name.clone())).unwrap_or_default();
        let summary = [
            match &old {
                Some(old) => format!(
                    "REPLACE site key {} of \"{}\", which {} holds. It then signs nothing new.",
                    old.generation, old.name, old.holder
                ),
                None => format!("A new site, \"{name}\"."),
            },
            format!("{holder} keeps its key {custody}."),
            format!("Check the key with {holder}, in person or by phone: {site_key}"),
        ];
        let key = self.signing.agree(&summary, || self.consent.ask(), passphrase, WHOSE)?;
        let site = bundle.map_or_else(
            || Ok(SiteId::generate()),
            |bundle| bundle.verify(&key.public_key()).map(|site| site.id()),
        )?;
        let generation = old.map_or(1, |old| old.generation + 1);
        let certificate =
            SiteCertificate { name, key: site_key, custody, holder, generation, issued: Timestamp::now() };
        let next =
            "the site-key admin certifies both services with `strongroom-ceremony site certify-service`";
        self.signing.write(&certificate, site, &*key, next)
    }
}
