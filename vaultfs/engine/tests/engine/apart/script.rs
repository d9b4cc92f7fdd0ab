//! Changes and trees written as text, so that a case fits on a few lines.

use strongroom_engine::{AttributeChanges, Ino, Kind, Merged, NewNode, RenameMode, Vault, XattrMode};

use crate::model::Model;

pub(super) fn find(vault: &Vault, path: &str) -> Option<Ino> {
    path.split('/').filter(|name| !name.is_empty()).try_fold(Ino::ROOT, |at, name| {
        vault.lookup(at, name.as_bytes()).ok().map(|found| found.ino).inspect(|&ino| vault.release(ino, 1))
    })
}

fn place<'a>(vault: &Vault, path: &'a str) -> (Ino, &'a [u8]) {
    let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
    (find(vault, folder).unwrap(), name.as_bytes())
}

fn make(vault: &Vault, path: &str, kind: Kind) -> Ino {
    let (parent, name) = place(vault, path);
    let ino = vault.create(parent, name, &NewNode::new(kind, 0o644)).unwrap().ino;
    vault.release(ino, 1);
    ino
}

/// Runs commands that are separated by semicolons.
pub(super) fn run(vault: &Vault, script: &str) {
    let change =
        |path, changes| vault.set_attributes(find(vault, path).unwrap(), &changes).map(drop).unwrap();
    for command in script.split(';').filter(|command| !command.trim().is_empty()) {
        match Vec::from_iter(command.split_whitespace())[..] {
            ["mkdir", path] => _ = make(vault, path, Kind::Directory),
            ["new", path, text] => vault.write(make(vault, path, Kind::File), 0, text.as_bytes()).unwrap(),
            // As an editor saves.
            ["save", path, text] => run(vault, &format!("new {path}.tmp {text}; mv {path}.tmp {path}")),
            ["append", path, text] => {
                let file = vault.attributes(find(vault, path).unwrap()).unwrap();
                vault.write(file.ino, file.size, text.as_bytes()).unwrap();
            }
            // It keeps the file's size and time.
            ["patch", path, text] => {
                let file = vault.attributes(find(vault, path).unwrap()).unwrap();
                vault.write(file.ino, 0, text.as_bytes()).unwrap();
                change(path, AttributeChanges { modified: Some(file.modified), ..Default::default() });
            }
            ["cut", path, size] => {
                change(path, AttributeChanges { size: size.parse().ok(), ..Default::default() })
            }
            ["chmod", path, mode] => change(
                path,
                AttributeChanges { permissions: u16::from_str_radix(mode, 8).ok(), ..Default::default() },
            ),
            ["swap", one, other] => {
                _ = vault.rename(place(vault, one), place(vault, other), RenameMode::Exchange).unwrap()
            }
            ["tag", path, text] => vault
                .set_xattr(find(vault, path).unwrap(), b"user.tag", text.as_bytes(), XattrMode::Any)
                .unwrap(),
            ["rm", path] => _ = vault.unlink(place(vault, path).0, place(vault, path).1).unwrap(),
            ["rmdir", path] => {
                _ = vault.remove_directory(place(vault, path).0, place(vault, path).1).unwrap()
            }
            ["mv", from, to] => {
                _ = vault.rename(place(vault, from), place(vault, to), RenameMode::Replace).unwrap()
            }
            ["ln", from, to] => {
                let (parent, name) = place(vault, to);
                vault.release(vault.link(find(vault, from).unwrap(), parent, name).unwrap().ino, 1);
            }
            _ => panic!("there is no command {command}"),
        }
    }
}

/// Leaves the time out of a conflict copy's name.
fn timeless(path: &[u8]) -> String {
    let mut parts = str::from_utf8(path).unwrap().split(".conflict-");
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |start, rest| format!("{start}.conflict{}", rest.split_once('Z').unwrap().1))
}

/// Each file as `PATH=TEXT`, with `#TAG` if it has one, and each empty folder as `PATH/`.
pub(super) fn tree(model: &Model) -> String {
    let (mut all, mut waiting) = (Vec::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((path, ino)) = waiting.pop() {
        let node = &model.0[&ino];
        let tag =
            String::from_iter(node.xattrs.values().map(|tag| format!("#{}", String::from_utf8_lossy(tag))));
        match node.kind {
            Kind::Directory if node.entries.is_empty() && ino != Ino::ROOT => {
                all.push(format!("{}/", &path[1..]))
            }
            Kind::Directory => waiting
                .extend(node.entries.iter().map(|(name, &ino)| (format!("{path}/{}", timeless(name)), ino))),
            _ => all.push(format!(
                "{}={}{tag}",
                &path[1..],
                String::from_utf8_lossy(&node.bytes).replace('\0', "_")
            )),
        }
    }
    all.sort();
    all.join(" ")
}

pub(super) fn told(merged: &Merged) -> String {
    let mut all = Vec::from_iter(
        merged
            .conflicts
            .iter()
            .map(|conflict| format!("{:?}:{}", conflict.kind, timeless(&conflict.path[1..]))),
    );
    all.sort();
    all.join(" ")
}
