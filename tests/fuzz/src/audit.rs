//! What reaches the audit service, and its checkpoints.

use strongroom_audit_protocol::{Action, Batch, Checkpoint, Delivery, Event, Filter, Sender, events_hash};
use strongroom_common::RandomId;

use crate::Target;
use crate::sample::{SAMPLE, json};

pub(crate) const AUDIT: Target = Target {
    name: "audit",
    seeds: || {
        let event = Event::now(Action::named("file.rename")).at_path(b"/a\xff").on("7").with("to", "/b");
        let sender = Sender {
            site: &SAMPLE.site,
            signer: &SAMPLE.owner.signing,
            grant: None,
            stream: RandomId::generate(),
        };
        let batch = json(&sender.sign(1, &[event.by(&"ada".parse().unwrap())]).unwrap());
        let search = b"actor=ada&action=file.open&path=/data&since=2026-01-01&outcome=denied".to_vec();
        vec![batch, b"\0\0\0\x01a\0\0\0\x02bc".into(), SAMPLE.files("checkpoint", "").remove(0), search]
    },
    run: |input| {
        let text = String::from_utf8_lossy(input);
        let pairs: Option<Vec<_>> = text.split('&').map(|pair| pair.split_once('=')).collect();
        [
            serde_json::from_slice(input).is_ok_and(is_signed),
            Delivery::decode(input).is_ok(),
            Checkpoint::verify(&text, &SAMPLE.site).is_ok(),
            pairs.is_some_and(|pairs| Filter::from_pairs(pairs).and_then(|filter| filter.check()).is_ok()),
        ]
        .contains(&true)
    },
};

fn is_signed(batch: Batch) -> bool {
    // The log keeps what was parsed, and verifies the sender's signature from that.
    let (again, hash): (Vec<Event>, _) =
        (serde_json::from_slice(&json(&batch.events)).unwrap(), events_hash(&batch.events));
    assert_eq!(events_hash(&again), hash);
    let header = batch.header.verify(SAMPLE.site.id(), &SAMPLE.owner.public().signing_key);
    header.is_ok_and(|header| header.events == hash)
}
