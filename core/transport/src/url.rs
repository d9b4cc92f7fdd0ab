//! Which URLs may be called: those with TLS, and those on this host.

use strongroom_common::{FailureKind, Result};
use ureq::http::Uri;

pub(crate) fn secure_url(service: &str, url: &str) -> Result<Uri> {
    let refuse = |why: &str| FailureKind::Invalid.because(format!("the address of {service} {why}"));
    let parsed: Uri = url.parse().map_err(|_| refuse("is not a URL"))?;
    match parsed.scheme_str() {
        Some("https") => Ok(parsed),
        Some("http") if parsed.host().is_some_and(is_this_host) => Ok(parsed),
        _ => Err(refuse("must start with https://, unless it is on this host")),
    }
}

/// Whether the URL of `service` is on this host. Any other must use TLS.
pub fn is_local_url(service: &str, url: &str) -> Result<bool> {
    Ok(secure_url(service, url)?.host().is_some_and(is_this_host))
}

/// Whether a URL's host is the loopback interface.
pub fn is_this_host(host: &str) -> bool {
    let address = host.trim_start_matches('[').trim_end_matches(']').parse::<std::net::IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}
