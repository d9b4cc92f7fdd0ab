//! Logging in with a signed challenge, and logging out.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_api::{Challenge, Login, Session};
use strongroom_audit_protocol::SenderGrant;
use strongroom_common::{FailureKind, RandomId, Timestamp};
use strongroom_daemon::{Json, Reply, blocking};
use strongroom_keys::Signed;
use strongroom_policy::{Actor, LogIn, authorize};

use super::Call;
use crate::actions;
use crate::registry::{accounts, sessions};

const CHALLENGE_LIFETIME: Duration = Duration::from_secs(60);

/// The challenges handed out and not yet answered. The limit on logins bounds their number.
#[derive(Default)]
pub(super) struct Challenges(Mutex<HashMap<RandomId, Instant>>);

impl Challenges {
    fn issue(&self) -> RandomId {
        let (mut open, challenge) = (self.0.lock(), RandomId::generate());
        open.retain(|_, issued| issued.elapsed() < CHALLENGE_LIFETIME);
        open.insert(challenge, Instant::now());
        challenge
    }

    fn take(&self, challenge: RandomId) -> bool {
        self.0.lock().remove(&challenge).is_some_and(|issued| issued.elapsed() < CHALLENGE_LIFETIME)
    }
}

/// A random value tells and changes nothing, so this route alone leaves no record.
pub(super) async fn challenge(call: Call) -> Reply<Json<Challenge>> {
    call.service.limits.logins.admit(&call.peer)?;
    Ok(Json(Challenge { challenge: call.service.limits.challenges.issue() }))
}

pub(super) async fn log_in(call: Call, Json(signed): Json<Signed<Login>>) -> Reply<Json<Session>> {
    let (claimed, Call { service, peer, .. }) = (signed.unverified()?, call);
    blocking(move || {
        service
            .audited_for(&claimed.account, peer, actions::LOGIN, |db, entry| {
                entry.note(|event| event.on(&claimed.account));
                if !service.limits.challenges.take(claimed.challenge) {
                    return Err(FailureKind::LoginRequired
                        .because("the challenge is used up or too old; log in again"));
                }
                let account = accounts::find(db, &claimed.account)?
                    .filter(|account| signed.verify(service.site.id(), &account.identity.signing_key).is_ok())
                    .ok_or_else(|| {
                        FailureKind::Denied.because("this site has no account with that name and that key")
                    })?;
                entry.note(|event| event.by(&account.name));

                let actor = Actor { name: account.name, role: account.role, state: account.state };
                let (token, expires) = sessions::start(db, authorize(&actor, LogIn)?, &actor.name)?;
                let grant = SenderGrant {
                    account: actor.name,
                    key: account.identity.signing_key,
                    issued: Timestamp::now(),
                };
                Ok(Session {
                    token,
                    expires,
                    grant: Signed::sign(&grant, service.site.id(), &service.identity.signing)?,
                })
            })
            .map(Json)
    })
    .await
}

pub(super) async fn log_out(call: Call) -> Reply<Json<()>> {
    call.audited(actions::LOGOUT, |call, db, entry| {
        call.actor(db, entry)?;
        call.token.iter().try_for_each(|token| sessions::end(db, token))
    })
    .await
}
