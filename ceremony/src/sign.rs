//! `strongroom-ceremony site sign`: judges a request from the file alone, and signs exactly its order.

use std::path::PathBuf;

use strongroom_client::escrow::custody_of;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::{FailureKind, Result, SiteId, Timestamp};
use strongroom_escrow::{Enrolment, OrderRequest, wording};
use strongroom_keys::{Instruction, Roster, Signed, SiteCertificate};

use crate::consent::Vouching;
use crate::site::SiteSigner;

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// From a super-admin's `strongroom-admin order request`
    request: PathBuf,
    #[command(flatten)]
    vouching: Vouching,
    #[command(flatten)]
    signer: SiteSigner,
}

impl Sign {
    pub(crate) fn run(&self, passphrase: &PassphraseSource) -> Result<()> {
        // Who asks cannot be checked offline, and need not be: the service executes only what was requested of it.
        let (signed, (site, certificate)) =
            (Signed::<OrderRequest>::load(&self.request)?, self.signer.certificate()?);
        let request = signed.unverified()?;
        let order = &request.order;
        if signed.unverified_site()? != site || order.expires <= Timestamp::now() {
            return Err(FailureKind::Denied
                .because("the request is for another site, or has expired; nothing was signed"));
        }
        let mut summary = vec![format!("{} asks for this order.", request.requester)];
        let next = format!("{} runs `strongroom-admin order execute` on it", request.requester);
        match &order.instruction {
            Instruction::Recover(recovery) => {
                summary.extend(wording::order(order));
                self.signer.sign_if(order, &summary, || self.vouching.ask(recovery), passphrase, &next)
            }
            Instruction::Roster(roster) => {
                summary.extend(wording::order(order).into_iter().chain(judge(
                    &request,
                    roster,
                    site,
                    &certificate,
                )?));
                self.signer.sign(order, &summary, passphrase, &next)
            }
            Instruction::FirstSuperAdmin { .. } => {
                Err(FailureKind::Invalid.because("that order is made with `site order first-super-admin`"))
            }
        }
    }
}

/// What changes. Only a roster that this very key has signed counts as known, so no swapped key hides among old ones.
fn judge(
    request: &OrderRequest,
    roster: &Roster,
    site: SiteId,
    certificate: &SiteCertificate,
) -> Result<Vec<String>> {
    roster.check(certificate)?;
    let own = request.roster.as_ref().and_then(|signed| signed.verify(site, &certificate.key).ok());
    let before =
        own.as_ref().and_then(|order| order.roster()).filter(|before| before.serial + 1 == roster.serial);
    for signed in &request.enrolments {
        let Enrolment { name, identity, token } = Enrolment::verify(signed, site)?;
        let (_, member) = roster.member(&name)?;
        if member.identity != identity || member.custody != custody_of(token.as_ref(), &identity)? {
            return Err(FailureKind::Integrity.because(format!(
                "the order does not have {name}'s keys as their enrolment does; nothing was signed"
            )));
        }
    }
    let unproved = roster.members().filter(|(_, name, member)| {
        !before.is_some_and(|before| before.member(name).is_ok_and(|(_, known)| known == *member))
            && !request
                .enrolments
                .iter()
                .any(|signed| signed.unverified().is_ok_and(|enrolment| enrolment.name == **name))
    });
    let mut lines = wording::changes(before.unwrap_or(&Roster::default()), roster);
    lines.extend(unproved.map(|(_, name, _)| {
        format!("There is no enrolment to show that {name} holds those keys, or where.")
    }));
    lines.push("Sign only if you have heard the twelve words of everyone who JOINS from that person, face to face or by phone.".to_owned());
    Ok(lines)
}
