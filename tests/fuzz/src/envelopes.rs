//! Signed papers, and key files.

use strongroom_common::Result;
use strongroom_escrow::{CertifiedRoster, Enrolment, OrderRequest, Transcript};
use strongroom_keys::{Identity, KeyFile, Order, Signed, SiteBundle, Statement};
use strongroom_local::versioned::Format;

use crate::Target;
use crate::sample::{SAMPLE, json};

pub(crate) const ENVELOPES: Target = Target {
    name: "envelopes",
    seeds: || {
        let orders = SAMPLE.files("ceremony/", ".order");
        let bare = orders.iter().map(|file| json(&open::<Order>(file).unwrap()));
        let papers = [".order", ".request", "a1.enrolment", "site.json", ".txt"]
            .map(|end| SAMPLE.files("", end).remove(0));
        bare.chain(papers).chain([SAMPLE.owner.to_secret_text().as_bytes().to_vec()]).collect()
    },
    run: |input| {
        let site = &SAMPLE.site;
        let as_an_order = |signed: Signed<Order>| {
            let _ = CertifiedRoster::verify(&signed, site, None).map(|roster| roster.mark());
            site.verify_past_order(&signed).is_ok()
        };
        [
            serde_json::from_slice(input)
                .is_ok_and(|order| as_an_order(SAMPLE.sign(order, &SAMPLE.site_key))),
            Signed::from_json(input).is_ok_and(as_an_order),
            open::<OrderRequest>(input).is_ok(),
            open::<Enrolment>(input).is_ok(),
            SiteBundle::from_json(input).and_then(|bundle| site.follow(&bundle)).is_ok(),
            Transcript::read(&String::from_utf8_lossy(input), site).is_ok(),
            Identity::from_secret_text(input).is_ok(),
        ]
        .contains(&true)
    },
};

fn open<T: Statement>(file: &[u8]) -> Result<T> {
    Signed::from_json(file)?.unverified()
}
