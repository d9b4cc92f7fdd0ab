//! The file that stands for a pack in a bucket. No call here makes a request.

use std::fs;
use std::path::Path;

use serde_json::json as value;
use strongroom_bucket::{BucketDisk, PackLocation};
use strongroom_common::Hash;
use strongroom_store::Disk;

use crate::Target;
use crate::sample::json;

pub(crate) const TICKET: Target = Target {
    name: "ticket",
    seeds: || {
        let id = "0123456789abcdef".repeat(2);
        vec![json(&value!({
            "format": "strongroom-ticket", "version": 1,
            "area": id, "pack": "vault/data/000000000007.age", "upload": id, "bytes": 4_000_000, "hash": Hash::ZERO,
        }))]
    },
    run: |input| {
        let folder = tempfile::tempdir().unwrap();
        let (root, key) = (folder.path(), folder.path().join("key"));
        let settings = value!({ "name": "none", "endpoint": "http://127.0.0.1:1", "access_key_id": "id", "secret_key_file": key });
        fs::write(key, "secret").unwrap();
        let (settings, reserve) =
            (serde_json::from_value(settings).unwrap(), strongroom_test_vault::no_reserve(root));
        let disk = BucketDisk::new(root, reserve, &settings, PackLocation::Bucket).unwrap();
        let [old, new] = ["old.age", "new.age"].map(Path::new);
        [old, new]
            .into_iter()
            .for_each(|pack| fs::write(root.join(pack).with_added_extension("ticket"), input).unwrap());

        let length = disk.length(old).ok();
        assert_eq!(disk.uploaded(old).map(|(bytes, _)| bytes), length);
        assert_eq!(disk.read(old, length.unwrap_or(0), usize::MAX).ok(), length.map(|_| Vec::new()));
        // A damaged ticket must not keep its pack from being replaced or discarded.
        disk.rename(new, old).and_then(|()| disk.remove(old)).unwrap();
        length.is_some()
    },
};
