//! `strongroom-ceremony site sign`.

use std::path::PathBuf;

use strongroom_ceremony::{GroupsOrder, Requested, RequestedOrder};
use strongroom_common::Result;
use strongroom_escrow::wording;
use strongroom_keys::Signed;
use strongroom_terminal::passphrase::PassphraseSource;

use crate::consent::Vouching;
use crate::site::SiteSigning;

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// From a super-admin's `strongroom-admin order request`
    request: PathBuf,
    #[command(flatten)]
    vouching: Vouching,
    #[command(flatten)]
    signer: SiteSigning,
}

impl Sign {
    pub(crate) fn run(&self, passphrase: &PassphraseSource) -> Result<()> {
        let (request, signer) = (Signed::load(&self.request)?, self.signer.signer(passphrase)?);
        let Requested { requester, order } = signer.prepare_order(&request)?;
        let show = |lines| {
            self.signer.show(&signer, &[vec![format!("{requester} asks for this order.")], lines].concat())
        };
        let signed = match order {
            RequestedOrder::Recovery(mut unsigned) => {
                show(wording::order(unsigned.order()))?;
                let recovery = unsigned.recovery().clone();
                let vouched = self.vouching.ask(&recovery, |typed| unsigned.hear(typed))?;
                unsigned.approve(vouched)
            }
            RequestedOrder::Groups(unsigned) => {
                show(describe(&unsigned))?;
                self.signer.consent.ask()?;
                unsigned.approve()
            }
        }?;
        self.signer
            .signing
            .write(&signed, &format!("{requester} runs `strongroom-admin order execute` on it"))
    }
}

fn describe(unsigned: &GroupsOrder) -> Vec<String> {
    let mut lines = wording::order(unsigned.order());
    lines.extend(wording::changes(unsigned.known(), unsigned.roster()));
    lines.extend(
        unsigned
            .unproved()
            .iter()
            .map(|name| format!("There is no enrolment to show that {name} holds those keys, or where.")),
    );
    lines.push("Sign only if you have heard the twelve words of everyone who JOINS from that person, face to face or by phone.".to_owned());
    lines
}
