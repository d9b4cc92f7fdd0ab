//! A service's signed word that it is there, for a check of a client's set-up.

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::{Service, Signed, Site, Statement};

use crate::{Address, Endpoint, Method};

/// The answer to a `GET` of [`Pulse::ROUTE`].
#[derive(Serialize, Deserialize)]
pub struct Pulse {
    /// The one in the route.
    pub nonce: RandomId,
    /// By the service's clock.
    pub time: Timestamp,
    /// What is wrong is only for its operator to see.
    pub healthy: bool,
}

impl Statement for Pulse {
    const KIND: &'static str = "pulse";
    const VERSION: u32 = 1;
}

impl Pulse {
    /// Both services have it, and it takes no session.
    pub const ROUTE: &'static str = "/v1/pulse/{nonce}";

    /// Asks, and checks that the certified key has just signed the answer.
    pub fn take(site: &Site, service: Service, address: &Address) -> Result<Self> {
        let (endpoint, nonce) = (Endpoint::of(site, service, address), RandomId::generate());
        let route = Self::ROUTE.replace("{nonce}", &nonce.to_string());
        let signed: Signed<Self> = endpoint.call(Method::GET, &route).receive_json_up_to(4 << 10)?;
        let pulse = signed.verify(site.id(), &site.service(service).signing_key).ok();
        pulse.map(|pulse| pulse.into_inner()).filter(|pulse| pulse.nonce == nonce).ok_or_else(|| {
            FailureKind::Integrity.because(format!(
                "what listens at {address} does not hold the key that this site has certified for {service}"
            ))
        })
    }
}
