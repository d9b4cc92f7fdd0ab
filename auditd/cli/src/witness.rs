//! `strongroom-audit witness`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use strongroom_audit_protocol::{Extension, Sighting, Witness};
use strongroom_common::{Context, FailureKind, Result, Timestamp, parse_span};
use strongroom_keys::{PublicKey, SiteBundle};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_terminal::process::{note, say};
use strongroom_transport::{Endpoint, Method};

use crate::Secrets;
use crate::account::read_token;

#[derive(clap::Args)]
pub(crate) struct Watch {
    /// The console's address; --token-file gives the API token
    #[arg(long)]
    url: String,
    /// The site's certificates
    #[arg(long, value_name = "SITE_JSON")]
    site: PathBuf,
    /// The issuer's public key, from a source that you trust
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Keeps the newest checkpoint in `latest`, and the first of each day under its date
    #[arg(long, value_name = "DIR")]
    folder: PathBuf,
    /// Trust the TLS authorities in this PEM file, instead of the system's
    #[arg(long, value_name = "FILE")]
    authorities: Option<PathBuf>,
    /// How often to look
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_span)]
    every: Duration,
    /// Exit with 5 once the service has given no checkpoint for this long, since silence could hide a rewrite
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_span)]
    patience: Duration,
    /// Look once, and exit
    #[arg(long)]
    once: bool,
}

impl Watch {
    pub(crate) fn run(&self, secrets: &Secrets) -> Result<()> {
        let token = secrets.token_file.as_deref().ok_or_else(|| {
            FailureKind::Usage
                .because("a witness needs --token-file; `strongroom-audit token create` makes one")
        });
        let (token, site) =
            (read_token(token?, "an API token")?, SiteBundle::load(&self.site)?.verify(&self.issuer)?);
        let endpoint =
            Endpoint::web("the audit service", self.url.trim_end_matches('/'), self.authorities.as_deref())?;
        let fetch = |from| {
            endpoint
                .call(Method::GET, &format!("{}?from={from}", Extension::ROUTE))
                .bearer(&token)
                .receive_json()
        };
        files::create_private_folder(&self.folder)?;
        let (witness, mut answered, mut told) =
            (Witness::at(self.folder.join("latest")), Instant::now(), None);
        loop {
            match witness.look(&site, fetch) {
                Ok(Sighting::Consistent(checkpoint)) => {
                    let (now, size) = (Timestamp::now().to_string(), checkpoint.size());
                    let daily = self.folder.join(format!("{now:.10}"));
                    if !daily.try_exists()? {
                        files::create(&daily, checkpoint.as_str().as_bytes(), Readers::Everyone)?;
                    }
                    if told.replace(size) != Some(size) {
                        say(format_args!(
                            "{now} The log has {size} records, and extends all that was seen before."
                        ))?;
                    }
                    answered = Instant::now();
                }
                Ok(Sighting::Contradiction(checkpoint, failure)) => {
                    let (earlier, later) = (witness.file().display(), self.folder.join("contradiction"));
                    files::replace(&later, checkpoint.as_str().as_bytes(), Readers::Everyone)?;
                    return Err(failure).context(|| {
                        format!("ALARM, with the evidence in {earlier} and {}", later.display())
                    });
                }
                Err(failure)
                    if failure.kind() == FailureKind::Unavailable
                        && !self.once
                        && answered.elapsed() < self.patience =>
                {
                    note(format_args!("{} {failure}", Timestamp::now()));
                    told = None;
                }
                Err(failure) => return Err(failure),
            }
            if self.once {
                return Ok(());
            }
            std::thread::sleep(self.every.max(Duration::from_secs(1)));
        }
    }
}
