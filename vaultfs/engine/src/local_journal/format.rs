//! The bytes of the file of changes.
//!
//! Each record is an age file to the vault's newest key, followed by a keyed hash that chains it to those before. The
//! hash's key comes from the vault's keys, so the file still opens after the user's identity has been recovered.

use std::sync::Arc;

use strongroom_common::{Failure, FailureKind, Hash, RandomId, Result};
use strongroom_vault_format::Head;

use super::{CHANGES_FILE, JournalFiles, Unsaved};
use crate::batch::Batch;
use crate::codec::{Decoder, put_counted};
use crate::epoch_keys::EpochKeys;
use crate::packs::{BlobRef, Encryptor, PACK_BYTES, Tail, Uncommitted};
use crate::tree::Delta;

const MAGIC: &[u8] = b"strongroom-local-journal";
const VERSION: u32 = 1;
const KEY_PURPOSE: &str = "strongroom local journal 1";
const MAX_RECORD_BYTES: usize = 512 << 20;
const MAX_PACKS: u64 = 1 << 24;
/// Its epoch and its length.
const HEADER_BYTES: usize = 8;

/// Seals the records of one generation, in order.
pub(super) struct Chain(blake3::Hash);

/// What a local journal holds.
pub(crate) struct Loaded {
    pub(crate) unsaved: Unsaved,
    /// The number and the bytes of the data pack that was not sealed.
    pub(crate) open_pack: (u64, Vec<u8>),
    /// Whether damage has cost some records. One that a crash has cut short does not count.
    pub(crate) is_incomplete: bool,
}

impl Chain {
    /// Also gives the start of the file.
    pub(super) fn begin(keys: &EpochKeys, unsaved: &Unsaved, data: &Uncommitted) -> Result<(Self, Vec<u8>)> {
        let Unsaved { journal, generation, term, base, root, settled, sent, .. } = unsaved;
        let mut record = [journal, term, &base.term].map(|id| *id.as_bytes()).concat();
        record.extend(
            [*generation, base.sequence, unsaved.first_own_pack].into_iter().flat_map(u64::to_be_bytes),
        );
        record.extend(base.commit.as_bytes());
        record.push(root.is_some().into());
        root.inspect(|root| root.encode(&mut record));
        let mut changes = Vec::new();
        settled.encode(&mut changes);
        put_counted(&mut record, &changes);
        sent.encode(&mut record);
        unsaved.later.encode(&mut record);
        let mut chain = Self(blake3::hash(&preamble()));
        let sealed = chain.seal(keys, record, unsaved.next_inode, data)?;
        Ok((chain, [preamble(), sealed].concat()))
    }

    /// `record` ends with an encoded [`Batch`].
    pub(super) fn seal(
        &mut self,
        keys: &EpochKeys,
        mut record: Vec<u8>,
        next_inode: u64,
        data: &Uncommitted,
    ) -> Result<Vec<u8>> {
        record.extend([next_inode, data.open].into_iter().flat_map(u64::to_be_bytes));
        record.extend(data.tail.offset.to_be_bytes());
        put_counted(&mut record, &data.tail.bytes);
        let epoch = keys.epoch();
        let mut out = epoch.to_be_bytes().to_vec();
        put_counted(&mut out, &Encryptor::new(&keys.of_epoch(epoch)?.recipient())?.encrypt(&record)?);
        self.0 = self.next(keys, &out);
        out.extend(self.0.as_bytes());
        Ok(out)
    }

    fn next(&self, keys: &EpochKeys, sealed: &[u8]) -> blake3::Hash {
        blake3::Hasher::new_keyed(keys.derive(KEY_PURPOSE).as_bytes())
            .update(self.0.as_bytes())
            .update(sealed)
            .finalize()
    }
}

fn preamble() -> Vec<u8> {
    [MAGIC, &VERSION.to_be_bytes()].concat()
}

fn damaged() -> Failure {
    FailureKind::Integrity.because("the local journal is damaged, or is not this vault's")
}

pub(crate) fn load(files: &dyn JournalFiles, keys: &EpochKeys) -> Result<Loaded> {
    let start = files.read(CHANGES_FILE, 0, preamble().len())?;
    match start.strip_prefix(MAGIC).and_then(|rest| Some(u32::from_be_bytes(rest.try_into().ok()?))) {
        Some(VERSION) => {}
        Some(newer) if newer > VERSION => {
            return Err(FailureKind::Invalid
                .because(format!("the local journal has version {newer}, which needs a newer Strongroom")));
        }
        _ => return Err(damaged()),
    }
    let (mut chain, mut offset, mut loaded) =
        (Chain(blake3::hash(&start)), start.len() as u64, None::<Loaded>);
    loop {
        let header = files.read(CHANGES_FILE, offset, HEADER_BYTES)?;
        let mut fields = Decoder::new("a record", &header);
        let (Ok(epoch), Ok(length)) = (fields.u32(), fields.u32()) else { return loaded.ok_or_else(damaged) };
        let length = HEADER_BYTES + (length as usize).min(MAX_RECORD_BYTES) + blake3::OUT_LEN;
        let record = files.read(CHANGES_FILE, offset, length)?;
        let start_of_record = offset;
        offset += length as u64;
        let is_sound = |(sealed, hash): &(&[u8], &[u8; 32])| chain.next(keys, sealed) == **hash;
        let Some((sealed, hash)) = record.split_last_chunk().filter(is_sound) else {
            let is_incomplete = has_a_record_after(files, start_of_record)?;
            return loaded.map(|loaded| Loaded { is_incomplete, ..loaded }).ok_or_else(damaged);
        };
        chain.0 = blake3::Hash::from_bytes(*hash);
        let plaintext = keys.of_epoch(epoch)?.decrypt(&sealed[HEADER_BYTES..])?;
        let mut from = Decoder::new("a record of the local journal", &plaintext);
        let mut so_far = loaded.take().map_or_else(|| decode_start(&mut from), Ok)?;
        decode_more(from, &mut so_far)?;
        loaded = Some(so_far);
    }
}

/// A crash spoils only the last record. No length can be trusted here, so the next is known by how age files begin.
fn has_a_record_after(files: &dyn JournalFiles, spoilt: u64) -> Result<bool> {
    const AGE: &[u8] = b"age-encryption.org/v1";
    const STRIDE: usize = 1 << 20;
    for offset in (spoilt + HEADER_BYTES as u64 + 1..).step_by(STRIDE) {
        let part = files.read(CHANGES_FILE, offset, STRIDE + AGE.len())?;
        if part.is_empty() || part.windows(AGE.len()).any(|found| found == AGE) {
            return Ok(!part.is_empty());
        }
    }
    Ok(false)
}

fn decode_start(from: &mut Decoder) -> Result<Loaded> {
    let mut id = || from.array().map(RandomId::from_bytes);
    let (journal, term, base_term) = (id()?, id()?, id()?);
    let (generation, sequence, first_own_pack) = (from.count()?, from.count()?, from.count()?);
    let unsaved = Unsaved {
        journal,
        generation,
        term,
        base: Head { sequence, commit: Hash::from_bytes(from.array()?), term: base_term },
        root: (from.u8()? != 0).then(|| BlobRef::decode(from)).transpose()?,
        settled: Delta::decode(from.counted()?)?.into(),
        sent: Batch::decode(from)?.into(),
        later: Arc::default(),
        next_inode: 0,
        first_own_pack,
    };
    Ok(Loaded { unsaved, open_pack: (first_own_pack, Vec::new()), is_incomplete: false })
}

fn decode_more(mut from: Decoder, Loaded { unsaved, open_pack, .. }: &mut Loaded) -> Result<()> {
    Arc::make_mut(&mut unsaved.later).absorb(Batch::decode(&mut from)?);
    unsaved.next_inode = from.count()?;
    let (number, tail) = (from.count()?, Tail { offset: from.u32()?, bytes: from.counted()?.to_vec() });
    if number != open_pack.0 {
        *open_pack = (number, Vec::new());
    }
    let follows = tail.offset as usize == open_pack.1.len()
        && number.checked_sub(unsaved.first_own_pack).is_some_and(|count| count < MAX_PACKS);
    open_pack.1.extend(tail.bytes);
    if follows && open_pack.1.len() < PACK_BYTES as usize { from.finish() } else { Err(from.malformed()) }
}
