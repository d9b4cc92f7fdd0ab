//! Checkpoints and proofs, beside `ct-merkle`'s own implementation of RFC 6962.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ct_merkle::mem_backed_tree::MemoryBackedTree;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use strongroom_audit_protocol::auditor::MakeEvidence;
use strongroom_audit_protocol::{Checkpoint, Evidence, Filter};
use strongroom_common::{FailureKind, Hash};
use strongroom_keys::Signer;
use strongroom_local::versioned::Format;
use strongroom_test_site::TestSite;

use crate::fixture::Fixture;

fn second_opinion(fixture: &Fixture, size: u64) -> MemoryBackedTree<Sha256, Vec<u8>> {
    let mut tree = MemoryBackedTree::new();
    for hash in fixture.select(&format!("SELECT hex(hash) FROM records WHERE seq <= {size} ORDER BY seq")) {
        tree.push(hash.parse::<Hash>().unwrap().as_bytes().to_vec());
    }
    tree
}

fn bytes(proof: &[Hash]) -> Vec<u8> {
    proof.iter().flat_map(|hash| *hash.as_bytes()).collect()
}

#[test]
fn roots_and_proofs_are_those_of_an_independent_implementation() {
    let fixture = Fixture::running();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    let (mut seen, mut next) = (vec![fixture.checkpoint()], 1);
    for count in [1, 1, 2, 247, 1, 1, 255, 700] {
        fixture.store(ada.opens(next, count));
        next += count;
        let newest = fixture.checkpoint();
        let tree = second_opinion(&fixture, newest.size());
        assert_eq!(newest.root().as_bytes()[..], tree.root().as_bytes()[..]);
        for earlier in &seen {
            let proof = fixture.intake().extension(earlier.size()).unwrap().proof;
            assert_eq!(
                bytes(&proof),
                tree.prove_consistency((newest.size() - earlier.size()).try_into().unwrap()).as_bytes()
            );
            newest.check_extends(earlier, &proof).unwrap();
            let (short, reversed) =
                (newest.check_extends(earlier, &proof[1..]), earlier.check_extends(&newest, &proof));
            assert!(short.unwrap_err().to_string().contains("has been rewritten"));
            assert!(reversed.unwrap_err().to_string().contains("has been cut"));
        }
        seen.push(newest);
    }
    assert!(seen.iter().any(|checkpoint| checkpoint.size() == 256), "a stored subtree's edge was not met");

    let evidence = fixture.link().ask(&MakeEvidence { session, filter: Filter::default() }).unwrap();
    let tree = second_opinion(&fixture, evidence.verify(&fixture.made.issuer.public_key()).unwrap().1.size());
    assert_eq!(evidence.exhibits.len() as u64 + 1, tree.len());
    for (index, exhibit) in evidence.exhibits.iter().enumerate() {
        assert_eq!(bytes(&exhibit.proof), tree.prove_inclusion(index).as_bytes());
    }
}

#[test]
fn a_checkpoint_is_the_signed_note_that_c2sp_defines() {
    let fixture = Fixture::running();
    let (checkpoint, key) = (fixture.checkpoint(), &fixture.made.audit.signing);
    let origin = format!("strongroom/audit/1/{}", fixture.made.site.id());
    let body = format!("{origin}\n1\n{}\n", STANDARD.encode(checkpoint.root().as_bytes()));
    let public = [&[1][..], &key.public_key().ed25519_bytes().unwrap()].concat();
    let id = Sha256::digest([origin.as_bytes(), b"\n", &public].concat());
    let signature = STANDARD.encode([&id[..4], &key.sign(body.as_bytes()).unwrap()].concat());
    assert_eq!(checkpoint.as_str(), format!("{body}\n\u{2014} {origin} {signature}\n"));
    assert!(Checkpoint::verifier_key(&fixture.made.site).unwrap().ends_with(&STANDARD.encode(public)));
}

#[test]
fn a_bundle_verifies_with_the_service_gone_and_not_once_anything_in_it_is_changed() {
    let mut fixture = Fixture::running();
    let (ada, session) = (fixture.user("ada"), fixture.auditor("iris"));
    fixture.store(ada.batch(1, &["/a", "/b", "/a"].map(|path| ada.event("file.open", path).with("uid", 7))));
    let ask = |path: &str| {
        fixture.link().ask(&MakeEvidence {
            session: session.clone(),
            filter: Filter { path: Some(path.to_owned()), ..Filter::default() },
        })
    };
    let bundle: Value = serde_json::from_slice(&ask("/a").unwrap().to_json()).unwrap();
    assert_eq!(ask("/none").unwrap_err().kind(), FailureKind::NotFound);
    (0..2).for_each(|round| fixture.store(ada.opens(4 + 3000 * round, 3000)));
    assert!(ask("/").unwrap_err().to_string().contains("at most 5000 records"));
    assert_eq!(fixture.count("action = 'audit.export' AND actor = 'iris'"), 3);
    fixture.stop();

    let check = |bundle: &Value, issuer: &TestSite| {
        let file = fixture.root.path().join("bundle");
        std::fs::write(&file, bundle.to_string()).unwrap();
        Evidence::load(&file).and_then(|evidence| {
            evidence.verify(&issuer.issuer.public_key()).map(|_| evidence.exhibits.len())
        })
    };
    assert_eq!(check(&bundle, &fixture.made), Ok(2));
    assert_eq!(check(&bundle, &TestSite::generate()).unwrap_err().kind(), FailureKind::Integrity);
    for (pointer, value, words) in [
        ("/exhibits/0/record/path", json!("/b"), "not as the audit key signed it"),
        ("/exhibits/0/record/actor", json!("bob"), "not as the audit key signed it"),
        ("/exhibits/0/record/details/uid", json!("8"), "not as the audit key signed it"),
        ("/exhibits/0/record/time", json!("2020-01-01T00:00:00Z"), "not as the audit key signed it"),
        ("/exhibits/1/proof/0", json!(Hash::ZERO), "not as the audit key signed it"),
        ("/exhibits/1", bundle["exhibits"][0].clone(), "repeated"),
        ("/version", json!(2), "version 2 is newer"),
    ] {
        let mut changed = bundle.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        assert!(check(&changed, &fixture.made).unwrap_err().to_string().contains(words), "{pointer}");
    }
}
