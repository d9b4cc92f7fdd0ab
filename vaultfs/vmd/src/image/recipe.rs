//! What goes into an image.

use std::path::Path;

use serde::Deserialize;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::config;

const BASE: &str = include_str!("../../image/base.toml");
/// What booting and the agent need. Naming tiny-initramfs keeps a larger one out.
const ALWAYS: &str = "linux-image-cloud-amd64 tiny-initramfs busybox-static kmod tini sudo";
const DESKTOP: &str = "tigervnc-standalone-server icewm lxterminal pcmanfm mousepad fonts-dejavu-core \
                       adwaita-icon-theme dbus-x11 x11-xserver-utils";

/// A TOML file of at most 64 KiB.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recipe {
    pub(super) suite: String,
    desktop: bool,
    packages: Vec<String>,
    pub(super) pip: Vec<String>,
    pub(super) conda: Vec<String>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            suite: "bookworm".into(),
            desktop: true,
            packages: Vec::new(),
            pip: Vec::new(),
            conda: Vec::new(),
        }
    }
}

impl Recipe {
    /// The one in `file`, or the built-in one if that is the word `base`.
    pub fn named(file: &Path) -> Result<Self> {
        let recipe: Self = if file == "base" { config::parse(BASE.as_bytes()) } else { config::load(file) }?;
        recipe.check().context(|| format!("cannot use {}", file.display()))?;
        Ok(recipe)
    }

    /// No name may pass for an option, a path, an address or another channel.
    fn check(&self) -> Result<()> {
        let debian = self.packages.iter().chain([&self.suite]).map(|name| (name, "+-."));
        let versioned = self.pip.iter().chain(&self.conda).map(|name| (name, "+-._=<>!~*,[]"));
        let is_plain = |name: &str, signs: &str| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        };
        match debian.chain(versioned).find(|(name, signs)| !is_plain(name, signs)) {
            Some((name, _)) => Err(FailureKind::Invalid.because(format!("{name:?} is not a package's name"))),
            None => Ok(()),
        }
    }

    pub(super) fn debian_packages(&self) -> Vec<&str> {
        let implied = [(true, ALWAYS), (self.desktop, DESKTOP), (!self.pip.is_empty(), "python3-pip")];
        let implied =
            implied.into_iter().filter(|(wanted, _)| *wanted).flat_map(|(_, all)| all.split_whitespace());
        implied.chain(self.packages.iter().map(String::as_str)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recipe(text: &str) -> Result<Recipe> {
        let recipe: Recipe = config::parse(text.as_bytes())?;
        recipe.check().map(|()| recipe)
    }

    #[test]
    fn a_recipe_gets_what_its_choices_need_and_no_more() {
        let has = |recipe: Recipe| {
            ["tini", "icewm", "python3-pip"].map(|name| recipe.debian_packages().contains(&name))
        };
        assert_eq!(has(Recipe::named("base".as_ref()).unwrap()), [true; 3]);
        assert_eq!(has(recipe("desktop = false").unwrap()), [true, false, false]);
        assert_eq!(
            has(recipe("desktop = false\npip = ['dask[array]>=2,<3000']").unwrap()),
            [true, false, true]
        );
    }

    #[test]
    fn a_name_cannot_be_an_option_a_path_or_a_channel() {
        for text in
            ["suite = '--help'", "packages = ['./a.deb']", "pip = [\"a\\n-e .\"]", "conda = ['other::a']"]
        {
            assert!(recipe(text).unwrap_err().to_string().ends_with("is not a package's name"), "{text}");
        }
    }
}
