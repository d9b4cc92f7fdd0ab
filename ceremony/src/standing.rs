//! `status`, `transcript` and `verify`: where ceremonies stand, and what was done in them.

use std::path::PathBuf;

use serde::de::DeserializeOwned;
use strongroom_api::escrow::Certificates;
use strongroom_api::routes;
use strongroom_client::escrow::{choose_order, print_status, put_transcript};
use strongroom_client::{Call, Client, Credentials, Home, Method};
use strongroom_common::process::say;
use strongroom_common::versioned::Format;
use strongroom_common::{Context, Result, files, text};
use strongroom_escrow::{Transcript, wording};
use strongroom_keys::{PublicKey, Site, SiteBundle};

use crate::consent::show;
use crate::escrow::{Connection, Who};

const MAX_TRANSCRIPT_BYTES: usize = 4 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show where every ceremony stands and whom it waits for, as an escrow user or a super-admin
    Status {
        /// Print it as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        who: Who,
    },
    /// Print the signed transcript of an order's ceremony
    Transcript {
        /// The order's id, or its start
        order: String,
        /// Write it to this new file
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        #[command(flatten)]
        who: Who,
    },
    /// Check a transcript's signatures; this needs no account and no network
    Verify(Box<Verify>),
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// The transcript
    file: PathBuf,
    /// The site's certificates
    #[arg(long, value_name = "FILE")]
    site: PathBuf,
    /// The issuer's public key
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
}

/// Whoever may look.
enum Onlooker {
    Officer(Box<Connection>),
    Account(Box<Client>),
}

impl Onlooker {
    fn find(who: &Who, credentials: &Credentials) -> Result<Self> {
        let home = Home::locate()?;
        match who.is_nobody(&home) && home.registered_profile()?.is_some() {
            true => Client::at_home(home, credentials.clone()).map(|client| Self::Account(client.into())),
            false => Connection::open(who, &credentials.passphrase)
                .map(|connection| Self::Officer(connection.into())),
        }
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        match self {
            Self::Officer(connection) => connection.get(path),
            Self::Account(client) => client.call(Method::GET, path, Call::receive_json),
        }
    }

    fn site(&self) -> Result<Site> {
        let known = match self {
            Self::Officer(connection) => &connection.profile.site,
            Self::Account(client) => &client.profile().site,
        };
        known.follow(&self.get::<Certificates>(routes::CERTIFICATES)?.site)
    }
}

impl Command {
    pub(crate) fn run(self, credentials: &Credentials) -> Result<()> {
        match self {
            Self::Status { json, who } => {
                print_status(&Onlooker::find(&who, credentials)?.get(routes::ESCROW_STATUS)?, json)
            }
            Self::Transcript { order, out, who } => {
                let onlooker = Onlooker::find(&who, credentials)?;
                let order = choose_order(Some(&order), || onlooker.get(routes::ESCROW_STATUS), |_| true)?;
                put_transcript(
                    &onlooker.get(&routes::fill(routes::TRANSCRIPT, &[&order]))?,
                    &onlooker.site()?,
                    out.as_deref(),
                )
            }
            Self::Verify(verify) => verify.run(),
        }
    }
}

impl Verify {
    fn run(&self) -> Result<()> {
        let site = SiteBundle::load(&self.site)?.verify(&self.issuer)?;
        let read = text::decode(&files::read(&self.file, MAX_TRANSCRIPT_BYTES)?)
            .and_then(|printed| Transcript::read(&printed, &site));
        let Transcript { order, signed, stage, .. } =
            read.context(|| format!("cannot trust {}", self.file.display()))?;
        say(format_args!(
            "It is the main service's transcript of order {}, which was then {stage}.",
            order.id
        ))?;
        // From the order itself, since the text above it is the service's.
        show(
            if signed.is_some() {
                "The site key has signed this:"
            } else {
                "The site key's signature of this is not in it:"
            },
            &wording::order(&order),
        )
    }
}
