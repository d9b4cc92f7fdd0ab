//! Where the issuer's key and the site key are kept.
//!
//! The Strongroom folder has the key's file, or a link to it, so that the key can stay on a USB stick.

use std::path::{Path, PathBuf};

use maud::{Markup, html};
use strongroom_app::{Done, Step, Task};
use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::files;
use strongroom_pages::widgets::name;
use strongroom_pages::{Fields, Form};

pub(crate) struct KeyPlace(&'static str);

pub(crate) const ISSUER: KeyPlace = KeyPlace("issuer.key");
pub(crate) const SITE: KeyPlace = KeyPlace("site.key");

impl KeyPlace {
    fn usual(&self, home: &Home) -> PathBuf {
        home.path().join(self.0)
    }

    pub(crate) fn is_known(&self, home: &Home) -> bool {
        self.usual(home).symlink_metadata().is_ok()
    }

    fn named(&self, home: &Home) -> PathBuf {
        self.usual(home).read_link().unwrap_or_else(|_| self.usual(home))
    }

    /// The key's own file.
    pub(crate) fn file(&self, home: &Home) -> Result<PathBuf> {
        let away = |_| {
            FailureKind::NotFound.because(format!(
                "the key is not at {}; plug in the drive that it is on",
                self.named(home).display()
            ))
        };
        self.usual(home).canonicalize().map_err(away)
    }

    pub(crate) fn describe(&self, home: &Home) -> Markup {
        html! { p { "The key's file is " span.value { (name(&self.named(home).to_string_lossy())) } "." @if !self.usual(home).exists() { " " span.badge.high { "not plugged in" } } } }
    }

    pub(crate) fn folder_field(&self, home: &Home, form: &Form) -> Markup {
        html! { (form.text("The folder to keep it in", "folder").holding(home.path().display()).required().hint("A folder on a USB stick lets you keep the key in a safe.")) }
    }

    /// Has `make` write a new key in the folder that was typed, and remembers where that is.
    pub(crate) fn create<T>(
        &self,
        home: &Home,
        answer: &Fields,
        make: impl FnOnce(PathBuf) -> Result<T>,
    ) -> Result<T> {
        files::create_private_folder(home.path())?;
        let file = absolute(answer.get("folder"))?.join(self.0);
        let made = make(file.clone())?;
        self.remember(home, &file).map(|()| made)
    }

    fn remember(&self, home: &Home, file: &Path) -> Result<()> {
        let usual = self.usual(home);
        if usual.canonicalize().ok()
            == Some(file.canonicalize().context(|| format!("cannot find {}", file.display()))?)
        {
            return Ok(());
        }
        // Only a link is ever replaced, and never a key.
        if usual.is_symlink() {
            files::remove(&usual)?;
        }
        std::os::unix::fs::symlink(file, &usual)
            .context(|| format!("cannot note the key's place in {}", usual.display()))
    }

    pub(crate) fn choose_existing(&self, home: &Home, task: &Task) -> Result<Done> {
        let fields = |form: &Form| {
            html! {
                p { "The key stays where it is. This computer only remembers the place." }
                (form.text("The key's file, with its folders", "file").example(&format!("/media/you/stick/{}", self.0)).required().first())
            }
        };
        task.ask(Step::new("Use a key that you have", "Use it"), fields, |answer| {
            let file = absolute(answer.get("file"))?;
            files::read(&file, 64 << 10).and_then(|_| files::create_private_folder(home.path()))?;
            self.remember(home, &file)
        })?;
        task.back("This computer now knows where the key is.")
    }
}

pub(crate) fn absolute(typed: &str) -> Result<PathBuf> {
    let path = PathBuf::from(typed.trim());
    if path.is_absolute() {
        Ok(path)
    } else {
        Err(FailureKind::Invalid.because("give the whole path, which starts with a slash"))
    }
}

/// The last step of a signature: the file that it has made, and who gets that.
pub(crate) fn hand_out(task: &Task, title: &str, file: (&str, Vec<u8>), next: &str) -> Result<Done> {
    let content = html! { (task.offer(file.0, file.1, "Save the file")) p { (name(next)) " It holds no secret." } p { a href=(task.origin.address) { "Back" } } };
    Ok(Done::Last(title.into(), content))
}
