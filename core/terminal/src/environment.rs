//! What the environment says of where a user keeps things.

use std::env;
use std::path::PathBuf;

use strongroom_common::{FailureKind, Result};

/// The folder in which a person's programs keep their settings and keys.
pub fn home_folder() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let folder = variable("STRONGROOM_HOME")
        .or_else(|| Some(variable("XDG_CONFIG_HOME")?.join("strongroom")))
        .or_else(|| Some(env::home_dir()?.join(".config/strongroom")))
        .ok_or_else(|| FailureKind::Usage.because("there is no home folder; set STRONGROOM_HOME"))?;
    Ok(std::path::absolute(folder)?)
}
