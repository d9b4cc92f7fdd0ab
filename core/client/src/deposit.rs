//! Escrow at login.

use strongroom_api::{Session, routes};
use strongroom_audit_protocol::{Action, Delivery, Event, Receipt, Sender, Verdict};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_escrow::Deposit;
use strongroom_transport::Method;

use crate::connection::Source;
use crate::{Client, Home};

const ESCROWING: Action = Action::named("client.escrow");

impl Client {
    /// Escrows the user's key. Whatever comes of it, they are told, and the session stands.
    pub fn escrow_key(&self, session: &Session) {
        let (Source::Person(home) | Source::Unattended(Some(home))) = &self.source else { return };
        match self.deposit(home, session) {
            Ok(groups) => self.dialogue.notice(&format_args!(
                "Your key is now in escrow, as a super-admin asked. It can be recovered only by an order of the site key \
                 together with a quorum of each of these groups: {groups}."
            )),
            Err(failure) => {
                self.dialogue.notice(&format_args!(
                    "A super-admin has asked for your key to be escrowed. It has NOT been: {failure}"
                ));
                // Straight to the auditors, since it is the main service that is in doubt.
                if failure.kind() == FailureKind::Integrity
                    && let Err(failure) = self.report(
                        session,
                        Event::now(ESCROWING).ended_by(&failure.with_kind(FailureKind::Denied)),
                    )
                {
                    self.dialogue.notice(&format_args!("That could not be recorded: {failure}"));
                }
            }
        }
    }

    fn deposit(&self, home: &Home, session: &Session) -> Result<String> {
        let (profile, call) =
            (self.profile(), |method, route| self.anonymous(method, route).bearer(&session.token));
        let (site, roster) =
            home.follow_roster(&profile.site, &call(Method::GET, routes::CERTIFICATES).receive_json()?)?;
        let listed: Vec<_> = roster
            .members()
            .map(|(_, name, member)| format!("{name} {}", member.identity.fingerprint()))
            .collect();
        // The main service could hide both a roster from the auditors and a new site key from the user.
        let mark = roster.mark();
        let about_to = Event::now(ESCROWING)
            .on(mark.order)
            .with("roster", mark.serial)
            .with("site-key", mark.generation);
        if self.report(session, about_to.with_long("members", listed.join(", ")))?.generation
            > mark.generation
        {
            return Err(FailureKind::Integrity.because(
                "the audit service knows of a newer site key than the one that signed the groups on offer",
            ));
        }
        profile.intake().as_user(&session.grant).record_of(mark.order)?.check_not_cancelled()?;
        call(Method::PUT, routes::DEPOSIT)
            .json(&Deposit::make(site.id(), &roster, &profile.account, self.identity()?)?)
            .send()?;
        let groups = roster.in_use().map(|(name, group)| {
            let members: Vec<_> = group.members.keys().map(|member| member.as_str()).collect();
            format!("{name} ({} of {})", group.quorum, members.join(", "))
        });
        Ok(groups.collect::<Vec<_>>().join(", "))
    }

    fn report(&self, session: &Session, event: Event) -> Result<Receipt> {
        let (profile, signer) = (self.profile(), &self.identity()?.signing);
        let sender =
            Sender { site: &profile.site, signer, grant: Some(&session.grant), stream: RandomId::generate() };
        let batches = sender.seal(1, &[event.by(&profile.account)])?;
        let receipt = profile.intake().as_user(&session.grant).deliver_for_receipt(&Delivery { batches })?;
        match &receipt.verdicts[..] {
            [Verdict::Refused { reason }] => {
                Err(FailureKind::Denied.because(format!("the audit service refused its record: {reason}")))
            }
            _ => Ok(receipt),
        }
    }
}
