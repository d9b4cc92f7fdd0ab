//! A filesystem too plain to be wrong.

use std::collections::BTreeMap;

use strongroom_engine::{Error, Ino, Kind, RenameMode, Result, Vault};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) kind: Kind,
    /// A file's bytes or a link's target.
    pub(crate) bytes: Vec<u8>,
    pub(crate) entries: BTreeMap<Vec<u8>, Ino>,
    pub(crate) xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Node {
    pub(crate) fn new(kind: Kind, bytes: &[u8]) -> Self {
        Self { kind, bytes: bytes.to_vec(), entries: BTreeMap::new(), xattrs: BTreeMap::new() }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Model(pub(crate) BTreeMap<Ino, Node>);

impl Model {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::from([(Ino::ROOT, Node::new(Kind::Directory, b""))]))
    }

    /// Everything that a vault holds, checking on the way that its counts and paths agree.
    pub(crate) fn of(vault: &Vault) -> Self {
        let (mut model, mut waiting) = (Self(BTreeMap::new()), vec![Ino::ROOT]);
        while let Some(ino) = waiting.pop() {
            let mut node = Node::new(vault.attributes(ino).unwrap().kind, b"");
            match node.kind {
                Kind::File => node.bytes = vault.read(ino, 0, u32::MAX).unwrap(),
                Kind::Symlink => node.bytes = vault.read_link(ino).unwrap(),
                _ => {
                    for entry in vault.read_directory(ino, 0, usize::MAX).unwrap() {
                        assert_eq!(vault.lookup(ino, &entry.name).ok(), entry.attributes);
                        vault.release(entry.ino, 2);
                        assert!(node.entries.insert(entry.name, entry.ino).is_none());
                    }
                }
            }
            for name in
                vault.xattr_names(ino).unwrap().split(|&byte| byte == 0).filter(|name| !name.is_empty())
            {
                node.xattrs.insert(name.to_vec(), vault.xattr(ino, name).unwrap());
            }
            waiting.extend(node.entries.values());
            model.0.insert(ino, node);
        }
        for (&ino, node) in &model.0 {
            let found = vault.attributes(ino).unwrap();
            assert_eq!(found.links as usize, model.links(ino));
            assert_eq!(found.size, (node.bytes.len() + node.entries.len()) as u64);
            let path = vault.path(ino).unwrap().unwrap();
            let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
            assert_eq!(names.fold(Ino::ROOT, |at, name| model.0[&at].entries[name]), ino);
            if node.kind == Kind::File {
                assert_eq!(found.stored, data_between_holes(vault, ino, &node.bytes));
            }
        }
        model
    }

    /// The `index`th node of a kind, counting round; or the root if there is none.
    pub(crate) fn pick(&self, kind: Kind, index: usize) -> Ino {
        let all: Vec<_> = self.0.iter().filter(|(_, node)| node.kind == kind).map(|(&ino, _)| ino).collect();
        all.get(index % all.len().max(1)).copied().unwrap_or(Ino::ROOT)
    }

    pub(crate) fn node(&mut self, ino: Ino) -> &mut Node {
        self.0.get_mut(&ino).unwrap()
    }

    pub(crate) fn file(&mut self, ino: Ino) -> Result<&mut Vec<u8>> {
        Some(self.node(ino))
            .filter(|node| node.kind == Kind::File)
            .map(|node| &mut node.bytes)
            .ok_or(Error::IsDirectory)
    }

    pub(crate) fn check_free(&self, parent: Ino, name: &[u8]) -> Result<()> {
        if self.0[&parent].entries.contains_key(name) { Err(Error::Exists) } else { Ok(()) }
    }

    pub(crate) fn remove(&mut self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        let ino = *self.0[&parent].entries.get(name).ok_or(Error::NotFound)?;
        match (directory, self.0[&ino].kind == Kind::Directory) {
            (true, false) => return Err(Error::NotDirectory),
            (false, true) => return Err(Error::IsDirectory),
            _ if !self.0[&ino].entries.is_empty() => return Err(Error::NotEmpty),
            _ => self.node(parent).entries.remove(name),
        };
        if directory || self.links(ino) == 0 {
            self.0.remove(&ino);
        }
        Ok(())
    }

    pub(crate) fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let source = *self.0[&from.0].entries.get(from.1).ok_or(Error::NotFound)?;
        match (mode, self.0[&to.0].entries.get(to.1).copied()) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target == source => return Ok(()),
            _ if self.contains(source, to.0) => return Err(Error::Invalid),
            (RenameMode::Exchange, Some(target)) if self.contains(target, from.0) => {
                return Err(Error::Invalid);
            }
            (RenameMode::Exchange, Some(target)) => self.node(from.0).entries.insert(from.1.to_vec(), target),
            (_, Some(_)) => {
                self.remove(to.0, to.1, self.0[&source].kind == Kind::Directory)?;
                self.node(from.0).entries.remove(from.1)
            }
            (_, None) => self.node(from.0).entries.remove(from.1),
        };
        self.node(to.0).entries.insert(to.1.to_vec(), source);
        Ok(())
    }

    fn contains(&self, outer: Ino, inner: Ino) -> bool {
        outer == inner || self.0[&outer].entries.values().any(|&child| self.contains(child, inner))
    }

    fn links(&self, ino: Ino) -> usize {
        match &self.0[&ino] {
            node if node.kind == Kind::Directory => {
                2 + node.entries.values().filter(|child| self.0[child].kind == Kind::Directory).count()
            }
            _ => {
                self.0.values().flat_map(|node| node.entries.values()).filter(|&&named| named == ino).count()
            }
        }
    }
}

/// Adds up a file's data by seeking, and checks that what it skips is all zeros.
fn data_between_holes(vault: &Vault, ino: Ino, bytes: &[u8]) -> u64 {
    let (mut total, mut hole) = (0, 0);
    loop {
        let data = vault.next_data(ino, hole).ok();
        let skipped =
            usize::try_from(hole).unwrap()..data.map_or(bytes.len(), |at| usize::try_from(at).unwrap());
        assert!(bytes[skipped].iter().all(|&byte| byte == 0));
        let Some(data) = data else { return total };
        hole = vault.next_hole(ino, data).unwrap();
        total += hole - data;
    }
}
