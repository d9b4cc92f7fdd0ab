//! What a sender shows ahead of a request's body, so that it does not share its whole host's limits.
//!
//! A pass opens nothing. Every batch and every question is still checked by its own signature.

use serde::{Deserialize, Serialize};
use strongroom_common::{Hash, Result, Token};
use strongroom_keys::{Service, Signed, Signer, Site, Statement};

use crate::{Intake, SenderGrant};

/// A user's pass is their grant. The main service has none, and signs this.
#[derive(Serialize, Deserialize)]
struct ServicePass {}

impl Statement for ServicePass {
    const KIND: &'static str = "service-pass";
    const VERSION: u32 = 1;
}

impl Intake {
    /// Has its requests count against the limits of the user whose grant this is.
    #[must_use]
    pub fn as_user(&self, grant: &Signed<SenderGrant>) -> Self {
        self.showing(grant)
    }

    /// Has them count against the main service's own.
    pub fn as_main_service(&self, signer: &dyn Signer) -> Result<Self> {
        Signed::sign(&ServicePass {}, self.site.id(), signer).map(|pass| self.showing(&pass))
    }

    fn showing<T: Statement>(&self, pass: &Signed<T>) -> Self {
        Self { endpoint: self.endpoint.showing(Token::presented(&pass.to_json())), site: self.site.clone() }
    }
}

/// Tells one sender from another, if the main service has signed `pass`.
///
/// It goes by the key, so that a delegate, or the thief of a retired one, does not share its owner's limits.
pub fn holder_of_pass(site: &Site, pass: &Token) -> Option<Hash> {
    let (json, main) = (pass.expose().as_bytes(), &site.service(Service::Main).signing_key);
    let grant = Signed::<SenderGrant>::from_json(json).ok()?;
    let key = match grant.unverified() {
        Ok(_) => {
            let grant = grant.verify(site.id(), main).ok()?;
            grant.signer(grant.delegated(site.id()).ok()?.as_ref()).clone()
        }
        Err(_) => {
            Signed::<ServicePass>::from_json(json).ok()?.verify(site.id(), main).ok().map(|_| main.clone())?
        }
    };
    Some(Hash::of(key.to_string().as_bytes()))
}

#[test]
fn only_what_the_main_service_has_signed_is_a_pass_and_each_key_has_one_holder() {
    use strongroom_keys::Identity;

    let (made, ada, bob) =
        (strongroom_test_site::TestSite::generate(), Identity::generate(), Identity::generate());
    let holder = |json: String| holder_of_pass(&made.site, &Token::presented(&json));
    let user = |identity: &Identity, signer: &Identity| {
        let (account, key) = ("ada".parse().unwrap(), identity.public().signing_key);
        let grant = SenderGrant {
            account,
            key,
            issued: strongroom_common::Timestamp::now(),
            succession: None,
            delegation: None,
        };
        holder(Signed::sign(&grant, made.site.id(), &signer.signing).unwrap().to_json())
    };
    let service = |signer: &Identity| {
        holder(Signed::sign(&ServicePass {}, made.site.id(), &signer.signing).unwrap().to_json())
    };
    let sound = [user(&ada, &made.main), user(&ada, &made.main), user(&bob, &made.main), service(&made.main)];
    assert_eq!(sound.map(|found| found.unwrap() == sound[0].unwrap()), [true, true, false, false]);
    assert_eq!([user(&ada, &ada), service(&ada), holder("junk".to_owned())], [None; 3]);
}
