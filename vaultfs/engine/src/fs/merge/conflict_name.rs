//! What conflict copies are called.

use strongroom_common::{AccountName, Timestamp};

use crate::fs::{Kind, MAX_NAME_BYTES};

/// A longer ending is not taken for a file's type.
const MAX_EXTENSION_BYTES: usize = 16;
/// So that a database's companions can be named after its copy.
const SPARE_BYTES: usize = "-journal".len();

/// The mark has no space or bracket, so a shell needs no quotes for it, and git takes a copy of a branch for a branch.
pub(super) struct ConflictNames {
    mark: String,
}

impl ConflictNames {
    pub(super) fn new(author: Option<&AccountName>) -> Self {
        let minute = format!("{:.16}", Timestamp::now().to_string()).replace(':', "");
        Self {
            mark: format!(".conflict-{}{minute}Z", author.map(|name| format!("{name}-")).unwrap_or_default()),
        }
    }

    /// The `number`th choice, from 1. A file keeps its extension, so that the same program opens it.
    pub(super) fn for_name(&self, name: &[u8], kind: Kind, number: u64) -> Vec<u8> {
        let is_extension =
            |&dot: &usize| dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES && kind != Kind::Directory;
        let (stem, extension) = name
            .split_at(name.iter().rposition(|&byte| byte == b'.').filter(is_extension).unwrap_or(name.len()));
        let mark = if number > 1 { format!("{}-{number}", self.mark) } else { self.mark.clone() };
        let room = MAX_NAME_BYTES - SPARE_BYTES - mark.len() - extension.len();
        let kept = str::from_utf8(stem).map_or(room.min(stem.len()), |text| text.floor_char_boundary(room));
        [&stem[..kept], mark.as_bytes(), extension].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_keeps_its_extension_and_fits_however_long_its_name_was() {
        let names = ConflictNames { mark: ".conflict-ada".to_owned() };
        let named = |name: &str, kind, number| {
            String::from_utf8(names.for_name(name.as_bytes(), kind, number)).unwrap()
        };
        assert_eq!(named("report.v2.docx", Kind::File, 1), "report.v2.conflict-ada.docx");
        assert_eq!(named(".profile", Kind::File, 2), ".profile.conflict-ada-2");
        assert_eq!(named("run.1", Kind::Directory, 1), "run.1.conflict-ada");
        let long = named(&format!("{}.csv", "é".repeat(125)), Kind::File, 10);
        assert!(
            long.ends_with("é.conflict-ada-10.csv") && long.len() + SPARE_BYTES <= MAX_NAME_BYTES,
            "{long}"
        );
    }
}
