//! `strongroom-ceremony site`.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_ceremony::{SiteKey, SiteSigner};
use strongroom_common::{AccountName, Hash, HostName, ImageName, Result};
use strongroom_keys::{PublicIdentity, Service, Signed};
use strongroom_local::versioned::Format;
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::say;

use crate::bundle::Bundle;
use crate::consent::Consent;
use crate::invitation::Invite;
use crate::keys::{NewKeyFile, Signing};
use crate::passphrase::{OfSigningKey, say_changed};
use crate::sign::Sign;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the site key
    Init {
        #[command(flatten)]
        new: NewKeyFile,
        /// Use the key on this YubiKey, after `token setup`; FILE then only names it, and is no secret
        #[arg(long, value_name = "SERIAL")]
        token: Option<u32>,
    },
    /// Change the passphrase of a site key that is in a file
    Passphrase(OfSigningKey),
    /// Read a super-admin's request in plain words, and sign its order
    Sign(Sign),
    /// Certify the keys of one of the site's services
    CertifyService {
        /// Which service
        service: Service,
        /// The public.json in the service's folder
        identity: PathBuf,
        #[command(flatten)]
        signer: SiteSigning,
    },
    /// Certify the keys of a VM host, which is then given the keys of vaults
    CertifyHost {
        /// What the site is to call the host
        name: HostName,
        /// The public.json in the host's folder
        #[arg(value_name = "PUBLIC_KEYS_FILE")]
        identity: PathBuf,
        #[command(flatten)]
        signer: SiteSigning,
    },
    /// Sign an image, so that VMs may boot it
    SignImage {
        /// What the site is to call the image
        name: ImageName,
        /// The image
        #[arg(value_name = "IMAGE_FILE", required_unless_present = "hash")]
        file: Option<PathBuf>,
        /// Instead of the file: its hash, from whoever built it
        #[arg(long, conflicts_with = "file")]
        hash: Option<Hash>,
        #[command(flatten)]
        signer: SiteSigning,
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
        signer: SiteSigning,
    },
}

#[derive(clap::Args)]
pub(crate) struct SiteSigning {
    /// The issuer's certificate of the site key
    #[arg(long, value_name = "FILE")]
    certificate: PathBuf,
    #[command(flatten)]
    pub(crate) signing: Signing,
    #[command(flatten)]
    pub(crate) consent: Consent,
}

impl Command {
    pub(crate) fn run(self, passphrase: &PassphraseSource) -> Result<()> {
        match self {
            Self::Init { new, token: Some(serial) } => {
                let keys = SiteKey::at(new.file.clone(), passphrase.dialogue()).create_on_token(serial)?;
                say(format_args!("The site key is {}: {}", keys.custody()?, keys.identity.signing_key))?;
                say(format_args!(
                    "Next, the issuer certifies {} with `strongroom-ceremony issuer certify-site`.",
                    new.file.display()
                ))
            }
            Self::Passphrase(OfSigningKey { file, new }) => {
                SiteKey::at(file.clone(), new.dialogue(passphrase)).change_passphrase(new.strength)?;
                say_changed(&file)
            }
            Self::Sign(sign) => sign.run(passphrase),
            Self::Init { new, token: None } => {
                let made = SiteKey::at(new.file.clone(), passphrase.dialogue()).create(new.strength)?;
                new.announce(SiteKey::KEY_NAME, &made)?;
                say(
                    "Next, the issuer certifies that public key with `strongroom-ceremony issuer certify-site`.",
                )
            }
            Self::CertifyService { service, identity, signer } => {
                signer.certify_service(service, PublicIdentity::load(&identity)?, passphrase)
            }
            Self::CertifyHost { name, identity, signer } => {
                signer.certify_host(&name, PublicIdentity::load(&identity)?, passphrase)
            }
            Self::SignImage { name, file, hash, signer } => {
                let hash = file.as_deref().map(Hash::of_file).transpose()?.or(hash);
                signer.sign_image(&name, hash.expect("clap requires the file or the hash"), passphrase)
            }
            Self::Bundle(bundle) => bundle.run(),
            Self::Invitation(invite) => invite.run(),
            Self::Order(OrderCommand::FirstSuperAdmin { account, identity, hours, signer }) => {
                let (identity, valid_for) = (PublicIdentity::load(&identity)?, Duration::from_hours(hours));
                signer.order_first_super_admin(&account, identity, valid_for, passphrase)
            }
        }
    }
}

impl SiteSigning {
    pub(crate) fn signer(&self, passphrase: &PassphraseSource) -> Result<SiteSigner> {
        SiteKey::at(self.signing.key.clone(), passphrase.dialogue())
            .certified_by(&Signed::load(&self.certificate)?)
    }

    pub(crate) fn show(&self, signer: &SiteSigner, summary: &[String]) -> Result<()> {
        let site = format!("For the site \"{}\", {}:", signer.certificate().name, signer.site());
        self.signing.show(SiteKey::KEY_NAME, &[&[site], summary].concat())
    }

    fn certify_service(
        &self,
        service: Service,
        identity: PublicIdentity,
        passphrase: &PassphraseSource,
    ) -> Result<()> {
        let signer = self.signer(passphrase)?;
        let unsigned = signer.prepare_service_certificate(service, identity)?;
        let summary = [
            format!("These keys are those of {service}."),
            format!(
                "Check their fingerprint with its operator: {}",
                unsigned.statement().identity.fingerprint()
            ),
        ];
        self.show(&signer, &summary)?;
        self.consent.ask()?;
        let next = "once both services are certified, run `strongroom-ceremony site bundle`";
        self.signing.write(&unsigned.approve()?, next)
    }

    fn certify_host(
        &self,
        name: &HostName,
        identity: PublicIdentity,
        passphrase: &PassphraseSource,
    ) -> Result<()> {
        let (signer, fingerprint) = (self.signer(passphrase)?, identity.fingerprint());
        let unsigned = signer.prepare_host_certificate(name.clone(), identity)?;
        let summary = [
            format!("These keys are those of the VM host {name}."),
            "A host is given the keys of the vaults that its VMs use. Whoever is root on it can read those vaults.".to_owned(),
            format!("Check the fingerprint with its operator, in person or by phone: {fingerprint}"),
        ];
        self.show(&signer, &summary)?;
        self.consent.ask()?;
        let next =
            "give it to the host's operator, and to an admin, who runs `strongroom-admin host add` on it";
        self.signing.write(&unsigned.approve()?, next)
    }

    fn sign_image(&self, name: &ImageName, hash: Hash, passphrase: &PassphraseSource) -> Result<()> {
        let signer = self.signer(passphrase)?;
        let unsigned = signer.prepare_image_certificate(name.clone(), hash)?;
        let summary = [
            format!("VMs may boot this image, as {name}."),
            "Its programs read every vault that is attached to such a VM.".to_owned(),
            format!("Check the hash with whoever built it, in person or by phone: {hash}"),
        ];
        self.show(&signer, &summary)?;
        self.consent.ask()?;
        self.signing.write(&unsigned.approve()?, "an admin runs `strongroom-admin image publish` on it")
    }

    fn order_first_super_admin(
        &self,
        account: &AccountName,
        identity: PublicIdentity,
        valid_for: Duration,
        passphrase: &PassphraseSource,
    ) -> Result<()> {
        let (signer, fingerprint) = (self.signer(passphrase)?, identity.fingerprint());
        let unsigned = signer.prepare_first_super_admin(account.clone(), identity, valid_for)?;
        let expires = unsigned.statement().expires;
        let summary = [
            format!("Make {account} the first super-admin. The order runs once, before {expires}."),
            format!("Check the fingerprint with {account}, in person or by phone: {fingerprint}"),
        ];
        self.show(&signer, &summary)?;
        self.consent.ask()?;
        self.signing
            .write(&unsigned.approve()?, &format!("{account} runs `strongroom-admin order execute` on it"))
    }
}
