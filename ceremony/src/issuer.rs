//! `strongroom-ceremony issuer`.

use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::say;
use strongroom_common::{AccountName, FailureKind, Result, SiteId, Timestamp, text};
use strongroom_keys::{Algorithm, Custody, PublicKey, SiteCertificate};

use crate::steps::{NewKey, Signing};

const WHOSE: &str = "the issuer's key";
const MAX_NAME_CHARACTERS: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the issuer's key
    Init(NewKey),
    /// Found a site, by certifying its site key
    CertifySite(Box<CertifySite>),
}

#[derive(clap::Args)]
pub(crate) struct CertifySite {
    /// What people call the site
    #[arg(long, value_parser = site_name)]
    name: String,
    /// The site key's public key, from `strongroom-ceremony site init`
    #[arg(long, value_name = "KEY")]
    site_key: PublicKey,
    /// The site-key admin's account name
    #[arg(long, value_name = "ACCOUNT")]
    holder: AccountName,
    #[command(flatten)]
    signing: Signing,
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
        let Self { name, site_key, holder, signing } = self;
        if site_key.algorithm() != Algorithm::P256 {
            return Err(
                FailureKind::Invalid.because("a site key starts with `p256:`; this is some other key")
            );
        }
        let summary = [
            format!("A new site, \"{name}\", whose key {holder} keeps in a file."),
            format!("Check the key with {holder}, in person or by phone: {site_key}"),
        ];
        let key = signing.agree(&summary, passphrase, WHOSE)?;
        let certificate = SiteCertificate {
            name,
            key: site_key,
            custody: Custody::File,
            holder,
            generation: 1,
            issued: Timestamp::now(),
        };
        let next =
            "the site-key admin certifies both services with `strongroom-ceremony site certify-service`";
        signing.write(&certificate, SiteId::generate(), &key, next)
    }
}
