//! The config's `[bucket]`, and the client that it describes.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};
use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, Result, text};
use strongroom_local::{config, files};
use strongroom_transport::{is_local_url, tls};
use zeroize::Zeroizing;

const MAX_SECRET_BYTES: usize = 4096;
/// A mount waits 20 seconds for an answer, and tries again by itself.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(1),
        base: 3.0,
    },
    max_retries: 3,
    retry_timeout: Duration::from_secs(4),
};

const EXAMPLE: &str = r#"# [bucket]
# name = "strongroom"
# endpoint = "https://s3.example.org"    # leave it out for AWS
# region = "us-east-1"
# prefix = "vaults"
# access_key_id = "..."                  # or $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY
# secret_key_file = "bucket.key"
# authorities = "bucket-ca.pem"
"#;

/// Where new packs go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PackLocation {
    /// The store's folder.
    #[default]
    Folder,
    /// The bucket.
    Bucket,
}

impl PackLocation {
    /// As the config spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Folder => "folder",
            Self::Bucket => "bucket",
        }
    }
}

/// `docs/operators/storage.md` describes the keys.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BucketSettings {
    name: String,
    endpoint: Option<String>,
    region: Option<String>,
    pub(crate) prefix: Option<String>,
    access_key_id: Option<String>,
    secret_key_file: Option<PathBuf>,
    authorities: Option<PathBuf>,
}

impl BucketSettings {
    /// Resolves the paths that were read from `config`.
    pub fn settle(&mut self, config: &Path) -> Result<()> {
        for file in self.secret_key_file.iter_mut().chain(&mut self.authorities) {
            *file = config::resolve(config, file)?;
        }
        Ok(())
    }

    /// The files that it names.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.secret_key_file.iter().chain(&self.authorities)
    }

    /// The table, for writing a config. With no settings it is an example, commented out.
    pub fn to_toml(settings: Option<&Self>) -> Result<String> {
        let table = settings.map(toml::to_string).transpose().map_err(unusable)?;
        Ok(table.map_or_else(|| EXAMPLE.to_owned(), |table| format!("[bucket]\n{table}")))
    }

    pub(crate) fn client(&self) -> Result<AmazonS3> {
        // The crate panics at a request whose URL or headers it cannot form.
        let region = self.region.as_deref().unwrap_or("us-east-1");
        let is_plain = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        if !is_plain(&self.name) || !is_plain(region) {
            return Err(unusable(
                "its name and its region have only letters, digits, dots, hyphens and underscores",
            ));
        }
        let mut options = ClientOptions::new().with_timeout(REQUEST_TIMEOUT);
        for certificate in self.authorities.as_deref().map(tls::certificates).transpose()?.unwrap_or_default()
        {
            let certificate = Certificate::from_der(&certificate).map_err(unusable)?;
            options = options.with_root_certificate(certificate).with_no_system_certificates(true);
        }
        let mut builder = self.with_credentials(AmazonS3Builder::new())?;
        if let Some(endpoint) = &self.endpoint {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/'));
            if is_local_url("the bucket", endpoint)? {
                // Naming a proxy that nothing goes through is the only way to pass over the environment's.
                options = options
                    .with_allow_http(true)
                    .with_proxy_url(endpoint)
                    .with_proxy_excludes("*,127.0.0.0/8,::1");
            }
        }
        builder
            .with_bucket_name(&self.name)
            .with_region(region)
            .with_client_options(options)
            .with_retry(RETRY)
            .build()
            .map_err(|error| match self.authorities {
                Some(_) => unusable(error),
                None => unusable(format_args!(
                    "{error}; if this host has no ca-certificates, install them or set `authorities`"
                )),
            })
    }

    /// Given none, the crate would ask an instance metadata service.
    fn with_credentials(&self, builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let (id, secret, token) = match (&self.access_key_id, &self.secret_key_file) {
            (Some(id), Some(file)) => {
                let bytes = Zeroizing::new(files::read(file, MAX_SECRET_BYTES)?);
                (Some(id.clone()), Some(text::decode(&bytes)?.trim().to_owned()), None)
            }
            (None, None) => (
                variable("AWS_ACCESS_KEY_ID"),
                variable("AWS_SECRET_ACCESS_KEY"),
                variable("AWS_SESSION_TOKEN"),
            ),
            _ => (None, None, None),
        };
        let (id, secret) = id.zip(secret).ok_or_else(|| {
            unusable("it needs both access_key_id and secret_key_file, or else $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY")
        })?;
        let is_word = |word: &String| !word.is_empty() && word.chars().all(|c| c.is_ascii_graphic());
        if ![&id, &secret].into_iter().chain(&token).all(is_word) {
            return Err(unusable("its key's id and its secret are each one word of ASCII"));
        }
        Ok(token
            .into_iter()
            .fold(builder.with_access_key_id(id).with_secret_access_key(secret), AmazonS3Builder::with_token))
    }
}

pub(crate) fn unusable(cause: impl std::fmt::Display) -> Failure {
    FailureKind::Invalid.because(format!("cannot use the config's [bucket]: {cause}"))
}
