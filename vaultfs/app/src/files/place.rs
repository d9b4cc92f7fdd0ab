//! The vault, the snapshot and the path that a page is about.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use maud::{Markup, html};
use strongroom_common::{Result, SnapshotName, Timestamp, VaultRef};
use strongroom_pages::Fields;
use strongroom_pages::widgets::{link, local_time, name};
use strongroom_researcher::VaultPath;

use crate::ResearcherApp;
use crate::open_vaults::OpenVault;

#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) vault: VaultRef,
    pub(crate) snapshot: Option<SnapshotName>,
    pub(crate) path: VaultPath,
    /// The vault as the user calls it.
    label: String,
}

impl Place {
    pub(crate) fn of(app: &ResearcherApp, query: &Fields) -> Result<Self> {
        let vault = app.vault_named(query.get("vault"))?;
        Ok(Self {
            label: app.short(&vault).to_string(),
            vault,
            snapshot: query.optional("snapshot")?,
            path: query.get("path").parse()?,
        })
    }

    pub(crate) fn open(&self, app: &ResearcherApp) -> Result<Arc<OpenVault>> {
        app.vaults.get(&self.vault, self.snapshot.as_ref())
    }

    pub(crate) fn at(&self, path: &VaultPath) -> Self {
        Self { path: path.clone(), ..self.clone() }
    }

    /// The same path in this snapshot, or with none as it is now.
    pub(crate) fn as_of(&self, snapshot: Option<&SnapshotName>) -> Self {
        Self { snapshot: snapshot.cloned(), ..self.clone() }
    }

    pub(crate) fn fields(&self) -> Vec<(&'static str, String)> {
        let snapshot = self.snapshot.as_ref().map(|name| ("snapshot", name.to_string()));
        let path = (!self.path.is_top()).then(|| ("path", self.path.to_string()));
        [("vault", self.vault.to_string())].into_iter().chain(snapshot).chain(path).collect()
    }

    pub(crate) fn link(&self, page: &str, more: &[(&str, &str)]) -> String {
        let own = self.fields();
        link(
            page,
            &Vec::from_iter(
                own.iter().map(|(key, value)| (*key, value.as_str())).chain(more.iter().copied()),
            ),
        )
    }

    /// Its own name, or at the top the vault's.
    pub(crate) fn title(&self) -> String {
        if self.path.is_top() { self.label.clone() } else { shown(self.path.name()) }
    }

    /// Each folder above it as a link, and then its own name.
    pub(crate) fn trail(&self) -> Markup {
        let mut above = Vec::from_iter(std::iter::successors(Some(self.path.clone()), |path| {
            (!path.is_top()).then(|| path.parent())
        }));
        above.reverse();
        html! { @for path in &above {
            @let place = self.at(path);
            @if *path == self.path { (name(&place.title())) } @else { a href=(place.link("files", &[])) { (name(&place.title())) } " / " }
        } }
    }
}

pub(crate) fn shown(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

pub(crate) fn changed(time: SystemTime) -> Markup {
    let micros = time.duration_since(UNIX_EPOCH).ok().and_then(|since| since.as_micros().try_into().ok());
    micros.and_then(|micros| Timestamp::from_micros(micros).ok()).map(local_time).unwrap_or_default()
}
