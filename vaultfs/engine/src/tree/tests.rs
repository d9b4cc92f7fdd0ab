//! The layered tree against a plain map, with nodes small enough to make it deep.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use proptest::prelude::*;
use strongroom_common::{Failure, Hash};
use strongroom_vault_format::{PackId, Series};

use super::*;
use crate::codec::small;

const NODE_BYTES: usize = 256;

#[derive(Default)]
struct InMemory {
    nodes: RefCell<HashMap<Hash, Arc<Node>>>,
    loads: Cell<usize>,
    saves: Cell<usize>,
}

impl Nodes for InMemory {
    type Error = Failure;

    fn load(&self, node: &BlobRef) -> Result<Arc<Node>, Failure> {
        self.loads.set(self.loads.get() + 1);
        Ok(self.nodes.borrow()[&node.hash].clone())
    }
}

impl InMemory {
    fn merged(&self, root: Option<BlobRef>, delta: &Delta) -> Option<BlobRef> {
        self.loads.set(0);
        self.saves.set(0);
        let save = |bytes: &[u8]| {
            self.saves.set(self.saves.get() + 1);
            self.nodes.borrow_mut().insert(Hash::of(bytes), Arc::new(Node::decode(bytes)?));
            let pack = PackId { series: Series::Tree, number: 0 };
            Ok(BlobRef { pack, offset: 0, length: small(bytes.len()), hash: Hash::of(bytes) })
        };
        merge(root, delta, self, NODE_BYTES, save).unwrap().0
    }

    fn count_nodes(&self, pointer: BlobRef) -> usize {
        let node = self.load(&pointer).unwrap();
        let children = (0..node.len()).filter(|_| node.level() > 0);
        1 + children.map(|index| self.count_nodes(node.child(index).unwrap())).sum::<usize>()
    }
}

fn key(number: u16) -> Bytes {
    Bytes::copy_from_slice(&number.to_be_bytes())
}

fn filled(numbers: std::ops::Range<u16>) -> Delta {
    let mut delta = Delta::default();
    numbers.for_each(|number| delta.put(key(number), key(number)));
    delta
}

#[derive(Clone, Debug)]
enum Step {
    Put { first: u16, count: u16, length: usize },
    Clear { first: u16, count: u16 },
    Commit,
    Checkpoint,
}

fn step() -> impl Strategy<Value = Step> {
    let count = || prop_oneof![4 => 0..4_u16, 1 => 0..400_u16];
    let length = prop_oneof![8 => 0..20_usize, 1 => 0..600_usize];
    prop_oneof![
        4 => (0..600_u16, count(), length).prop_map(|(first, count, length)| Step::Put { first, count, length }),
        3 => (0..600_u16, count()).prop_map(|(first, count)| Step::Clear { first, count }),
        1 => Just(Step::Commit),
        2 => Just(Step::Checkpoint),
    ]
}

fn malformed(what: &'static str) -> Failure {
    crate::codec::Decoder::new(what, &[]).malformed()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn it_reads_as_a_plain_map_would(steps in prop::collection::vec(step(), 1..60)) {
        let nodes = InMemory::default();
        let (mut model, mut root) = (BTreeMap::new(), None);
        let (mut fresh, mut settled) = (Delta::default(), Delta::default());
        for (fill, step) in (0..=u8::MAX).zip(steps) {
            match step {
                Step::Put { first, count, length } => for number in first..first + count {
                    model.insert(key(number), Bytes::from(vec![fill; length]));
                    fresh.put(key(number), vec![fill; length].into());
                },
                Step::Clear { first, count } => {
                    model.retain(|kept, _| !(key(first)..key(first + count)).contains(kept));
                    fresh.clear(key(first), key(first + count));
                }
                Step::Commit | Step::Checkpoint => {
                    let mut encoded = Vec::new();
                    fresh.encode(&mut encoded);
                    prop_assert!(encoded.len() <= std::mem::take(&mut fresh).weight());
                    settled.absorb(Delta::decode(&encoded).unwrap());
                    if matches!(step, Step::Checkpoint) {
                        root = nodes.merged(root, &std::mem::take(&mut settled));
                    }
                }
            }
            let view = View { layers: &[&fresh, &settled], root, nodes: &nodes };
            let scan = std::iter::successors(view.first(&[], END).unwrap(), |(key, _)| view.first(&successor(key), END).unwrap());
            prop_assert_eq!(&scan.collect::<BTreeMap<_, _>>(), &model);
            for number in (u16::from(fill % 7)..1000).step_by(7) {
                prop_assert_eq!(view.get(&key(number)).unwrap(), model.get(&key(number)).cloned());
                let expected = model.range(key(number)..key(number + 5)).next().map(|(key, _)| key.clone());
                prop_assert_eq!(view.first(&key(number), &key(number + 5)).unwrap().map(|(key, _)| key), expected);
            }
        }
    }

    #[test]
    fn no_bytes_make_the_decoders_panic(bytes in prop::collection::vec(0..4_u8, 0..40)) {
        if let Ok(node) = Node::decode(&bytes) {
            let entries: Vec<_> = (0..node.len()).map(|index| node.entry(index)).collect();
            prop_assert_eq!(Node::encode(node.level(), &entries), &bytes[..]);
        }
        match Delta::decode(&[&bytes[..], &[9]].concat()) {
            Ok(_) => prop_assert!(bytes.len() >= 8),
            Err(failure) => prop_assert_eq!(failure, malformed("a commit's list of changes")),
        }
    }
}

#[test]
fn a_small_change_or_a_large_clear_touches_few_nodes() {
    let nodes = InMemory::default();
    let root = nodes.merged(None, &filled(0..50_000));
    assert!(nodes.saves.get() > 2000);

    nodes.merged(root, &filled(20_000..20_001));
    assert!(nodes.loads.get() < 20 && nodes.saves.get() < 20, "{:?} {:?}", nodes.loads, nodes.saves);

    let mut clear = Delta::default();
    clear.clear(key(100), key(49_900));
    nodes.merged(root, &clear);
    assert!(nodes.loads.get() < 40, "{:?}", nodes.loads);
}

#[test]
fn removing_entries_bit_by_bit_shrinks_the_tree() {
    let nodes = InMemory::default();
    let mut root = nodes.merged(None, &filled(0..4000));
    for first in (0..4000).step_by(20) {
        let mut delta = Delta::default();
        delta.clear(key(first + 1), key(first + 20));
        root = nodes.merged(root, &delta);
    }
    assert!(nodes.count_nodes(root.unwrap()) < 60, "{}", nodes.count_nodes(root.unwrap()));
}

#[test]
fn a_node_too_high_to_be_given_a_parent_is_refused() {
    let node = |level| Node::decode(&Node::encode(level, &[(Bytes::from_static(b"key"), Bytes::new())]));
    assert_eq!([64, u8::MAX].map(|level| node(level).err()), [None, Some(malformed("a node"))]);
}
