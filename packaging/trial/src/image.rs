//! The image `base`, which takes minutes to build and so is kept in the user's cache.

use std::env;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Stdio;

use strongroom_common::{Context, FailureKind, Hash, Result};
use strongroom_terminal::process::note;

use crate::programs::program;

/// All that decides what `strongroom-vmd image build base` makes.
const RECIPE: [&str; 4] = [
    include_str!("../../../vaultfs/vmd/image/base.toml"),
    include_str!("../../../vaultfs/vmd/image/init"),
    include_str!("../../../vaultfs/vmd/image/prepare"),
    include_str!("../../../vaultfs/vmd/src/image/recipe.rs"),
];

/// Builds it, unless the cache has it.
pub(crate) fn base() -> Result<PathBuf> {
    let cache = cache_folder()?;
    let turn = fs::create_dir_all(&cache).and_then(|()| File::open(&cache));
    // Another trial may be building it.
    let _turn = turn
        .and_then(|turn| turn.lock().map(|()| turn))
        .context(|| format!("cannot use {}", cache.display()))?;
    let image = cache.join(format!("base-{:.16}.image", Hash::of(RECIPE.concat().as_bytes()).to_string()));
    if image.try_exists()? {
        return Ok(image);
    }
    note(format_args!(
        "Building the VMs' image, which takes a few minutes. It will be kept as {}.",
        image.display()
    ));
    let mut build = program("strongroom-vmd")?;
    build.args(["image", "build", "base", "--out"]).arg(&image).stdin(Stdio::null()).stdout(Stdio::null());
    match build.status().context(|| "cannot run strongroom-vmd")?.success() {
        true => Ok(image),
        false => {
            Err(FailureKind::Failed
                .because("the image could not be built, as said above; --image supplies one"))
        }
    }
}

fn cache_folder() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let homeless =
        || FailureKind::Usage.because("there is no home folder to keep the image in; pass --image");
    Ok(chosen.or_else(|| Some(env::home_dir()?.join(".cache"))).ok_or_else(homeless)?.join("strongroom"))
}
