//! Ways in for tests and `tests/fuzz`, past the hashes and signatures that would stop its inputs.

use std::cell::Cell;
use std::sync::LazyLock;

use crate::epoch_keys::EpochKeys;
use crate::log::body::Body;
use crate::packs::cipher::PackCipher;
use crate::packs::{CHUNK_BYTES, Encryptor};
use crate::tree::{Delta, END, Node, successor};
use crate::{Result, Vault};

/// Whether `bytes` are a commit's body, a node or a list of changes.
pub fn decode(bytes: &[u8]) -> bool {
    let encoded = |delta: &Delta| {
        let mut out = Vec::new();
        delta.encode(&mut out);
        out
    };
    let changes = Delta::decode(bytes).map(|delta| encoded(&delta));
    if let Ok(once) = &changes {
        assert_eq!(Delta::decode(once).map(|delta| encoded(&delta)), changes);
    }
    [Body::decode(bytes).is_ok(), Node::decode(bytes).is_ok(), changes.is_ok()].contains(&true)
}

/// Whether any of a pack decrypts after `change`. What does must be what was written.
pub fn decrypt_changed_pack(change: impl FnOnce(&mut Vec<u8>)) -> bool {
    static WRITTEN: LazyLock<(EpochKeys, Vec<u8>, Vec<u8>)> = LazyLock::new(|| {
        let (keys, plaintext) =
            (EpochKeys::generate(), Vec::from_iter((0..=250).cycle().take(CHUNK_BYTES as usize + 99)));
        let file = Encryptor::new(&keys.current())
            .and_then(|encryptor| encryptor.encrypt(&plaintext))
            .expect("it encrypts");
        (keys, plaintext, file)
    });
    let (keys, plaintext, mut file) = (&WRITTEN.0, &WRITTEN.1, WRITTEN.2.clone());
    change(&mut file);
    let Ok(cipher) = PackCipher::open(&file, keys) else { return false };
    let start = usize::try_from(cipher.file_range(&(0..1)).0).expect("a header is short");
    let found = cipher.decrypt(0, &file[start..]).concat();
    assert!(plaintext.starts_with(&found));
    !found.is_empty()
}

/// Makes the next reads fetch all that they need.
pub fn empty_caches(vault: &Vault) {
    vault.state().packs.empty_caches();
    vault.state().nodes.keep_last(0);
}

/// Every key and value.
pub fn rows(vault: &Vault) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let found = vault.state().read(|txn| txn.scan(Vec::new(), END, usize::MAX))?;
    Ok(found.into_iter().map(|(key, value)| (key.into(), value.into())).collect())
}

/// Puts or deletes any row, as a writer with a modified client could.
pub fn set_row(vault: &Vault, key: &[u8], value: Option<&[u8]>) -> Result<()> {
    vault.change(|txn| {
        match value {
            Some(value) => txn.put(key.to_vec(), value.to_vec()),
            None => txn.delete(key.to_vec()),
        }
        Ok(())
    })
}

/// Makes the tree's root a new node, which `make` encodes from the pointer to the present one.
pub fn set_root(vault: &Vault, make: impl FnOnce(&[u8]) -> Vec<u8>) -> Result<()> {
    vault.checkpoint()?;
    let (state, mut pointer) = (vault.state(), Vec::new());
    state.committed().0.inspect(|root| root.encode(&mut pointer));
    let root = state.save_node(&make(&pointer))?;
    let mut layers = state.layers.write();
    layers.root = Some(root);
    layers.totals.changes += 1;
    drop(layers);
    Ok(vault.checkpoint()?)
}

/// Reads every row in one change, and counts the reads during which the vault's lock was held.
pub fn reads_under_the_lock(vault: &Vault) -> Result<usize> {
    let count = Cell::new(0);
    vault.change(|txn| {
        let mut start = Vec::new();
        while let Some((key, _)) = txn.first(&start, END)? {
            count.set(count.get() + usize::from(txn.state.layers.is_locked_exclusive()));
            start = successor(&key);
        }
        Ok(())
    })?;
    Ok(count.get())
}
