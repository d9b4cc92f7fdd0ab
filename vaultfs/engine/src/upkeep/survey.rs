//! Finds what in a tree is lost, or lies in a pack that is to be emptied.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::Result;
use strongroom_vault_format::PackId;

use crate::Diagnosis;
use crate::fs::Extent;
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::{Delta, Node, Nodes, Slot, Visitor, walk};

#[derive(Default)]
pub(super) struct Survey {
    /// Clears the keys of the nodes that have no sound copy, or are out of place.
    pub(super) gaps: Delta,
    /// The first key of each other node in a faulty pack.
    pub(super) nodes: Vec<Vec<u8>>,
    /// The rows of the extents in faulty packs. The journal may have replaced some.
    pub(super) extents: Vec<(Bytes, Bytes)>,
}

pub(super) struct Surveyor<'a> {
    state: &'a State,
    diagnosis: &'a Diagnosis,
    faulty: HashSet<PackId>,
    /// Nodes with nothing wrong under them, which later trees mostly share.
    sound: HashSet<(PackId, u32)>,
    /// The nodes being visited, from the root down.
    path: Vec<Visit>,
    survey: Survey,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    Sound,
    Affected,
    Lost,
}

impl<'a> Surveyor<'a> {
    pub(super) fn new(state: &'a State, diagnosis: &'a Diagnosis) -> Self {
        let faulty = diagnosis.faulty_packs();
        Self { state, diagnosis, faulty, sound: HashSet::new(), path: Vec::new(), survey: Survey::default() }
    }

    pub(super) fn survey(&mut self, root: Option<BlobRef>, journalled: &Delta) -> Result<Survey> {
        walk(root, self)?;
        journalled.puts().try_for_each(|(key, value)| self.row(key, value))?;
        Ok(std::mem::take(&mut self.survey))
    }
}

impl Visitor for Surveyor<'_> {
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>> {
        // A node that is sound in one place may be out of place in another.
        if self.sound.contains(&(pointer.pack, pointer.offset)) && !self.diagnosis.has_misplaced_nodes {
            self.path.push(Visit::Sound);
            return Ok(None);
        }
        let node = self.diagnosis.unless_lost(pointer, self.state.load(pointer))?;
        let visit = match &node {
            None => Visit::Lost,
            Some(node) if self.faulty.contains(&pointer.pack) => {
                self.survey.nodes.push(node.key(0).to_vec());
                Visit::Affected
            }
            Some(_) => Visit::Sound,
        };
        if visit != Visit::Sound {
            self.path.fill(Visit::Affected);
        }
        self.path.push(visit);
        Ok(node)
    }

    fn accepts(&mut self, _: &BlobRef, node: &Node, slot: &Slot) -> Result<bool> {
        let is_lost = !slot.suits(node);
        if is_lost {
            self.path.fill(Visit::Affected);
            self.path.last_mut().into_iter().for_each(|visit| *visit = Visit::Lost);
        }
        Ok(!is_lost)
    }

    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()> {
        // One that is malformed is pruned.
        let extent = Extent::of_row(&key, &value).unwrap_or(None);
        if extent.is_some_and(|(_, extent)| self.faulty.contains(&extent.blob.pack)) {
            self.path.fill(Visit::Affected);
            self.survey.extents.push((key, value));
        }
        Ok(())
    }

    fn leave(&mut self, pointer: &BlobRef, keys: Range<&[u8]>) {
        match self.path.pop() {
            Some(Visit::Sound) => drop(self.sound.insert((pointer.pack, pointer.offset))),
            Some(Visit::Lost) => self.survey.gaps.clear(keys.start.to_vec().into(), keys.end.to_vec().into()),
            _ => {}
        }
    }
}
