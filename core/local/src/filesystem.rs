//! Tells a local disk from a filesystem that other hosts may have mounted too.

use std::path::Path;

/// What `statfs` calls them. FUSE does not say where its files are, and is mostly used for distant ones.
const SHARED: [(u32, &str); 19] = [
    (0x0000_6969, "NFS"),
    (0x0000_517b, "SMB"),
    (0xff53_4d42, "SMB"),
    (0xfe53_4d42, "SMB"),
    (0x5346_414f, "AFS"),
    (0x6b41_4653, "AFS"),
    (0x7375_7245, "Coda"),
    (0x0102_1997, "9P"),
    (0x00c3_6400, "CephFS"),
    (0x0bd0_0bd0, "Lustre"),
    (0x4750_4653, "GPFS"),
    (0x1983_0326, "BeeGFS"),
    (0xaad7_aaea, "PanFS"),
    (0x2003_0528, "OrangeFS"),
    (0x0116_1970, "GFS2"),
    (0x7461_636f, "OCFS2"),
    (0x786f_4256, "a VirtualBox shared folder"),
    (0x7c7c_6673, "a Parallels shared folder"),
    (0x6573_5546, "a FUSE filesystem"),
];

/// The kind of filesystem that `path` is on, unless that is a local disk or cannot be found out.
pub fn shared_kind(path: &Path) -> Option<&'static str> {
    // The field's width and sign differ between architectures.
    let magic = i128::from(rustix::fs::statfs(path).ok()?.f_type) & i128::from(u32::MAX);
    SHARED.iter().find(|(known, _)| i128::from(*known) == magic).map(|(_, kind)| *kind)
}
