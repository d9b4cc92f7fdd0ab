//! Builds the programs under test. Cargo does that by itself only for a package's own.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::skip;
use crate::suites::tools_folder;

static BUILT: LazyLock<Result<PathBuf, String>> = LazyLock::new(build);

/// One of the workspace's programs, built once in each test process with the test's own profile.
pub fn program(name: &str) -> Command {
    let folder = BUILT.as_ref().unwrap_or_else(|said| panic!("cannot build the programs:\n{said}"));
    let mut command = Command::new(folder.join(name));
    // Or a mount would send notifications to the desktop of whoever runs the tests.
    command.env_remove("DBUS_SESSION_BUS_ADDRESS");
    command
}

/// The Cargo that built this test, in this workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo
}

/// The top of this workspace.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate is tests/system")
}

fn build() -> Result<PathBuf, String> {
    if let Some(folder) = env::var_os("STRONGROOM_PROGRAMS") {
        return checkout()
            .join(folder)
            .canonicalize()
            .map_err(|error| format!("STRONGROOM_PROGRAMS: {error}"));
    }
    // A test is TARGET/PROFILE/deps/NAME.
    let test = env::current_exe().map_err(|error| error.to_string())?;
    let folder = test.ancestors().nth(2).ok_or("the test is not in a target folder")?;
    let profile = folder.file_name().filter(|name| *name != "debug").unwrap_or("dev".as_ref());
    let mut build = cargo();
    // Naming a test gives the dependencies the features that `cargo test` has just built them with.
    build.args(["build", "--workspace", "--bins", "--test", "system", "--locked", "--profile"]).arg(profile);
    build.arg("--target-dir").arg(folder.parent().unwrap_or(Path::new(".")));
    let output = crate::command::output(&mut build).map_err(|error| error.to_string())?;
    match output.status.success() {
        true => Ok(folder.to_owned()),
        false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
    }
}

/// The Python of this version, such as `3.9`. If there is none, the test is [`skip`]ped.
pub fn python(version: &str) -> Option<PathBuf> {
    let name = format!("python{version}");
    let runs = |python: &PathBuf| {
        crate::command::output(Command::new(python).arg("--version")).is_ok_and(|ran| ran.status.success())
    };
    let found =
        [tools_folder().join(format!("{name}/bin/{name}")), PathBuf::from(&name)].into_iter().find(runs);
    if found.is_none() {
        skip(&format!("it needs {name}, which `make test` installs where there is micromamba"));
    }
    found
}

/// `strongroom-rescue`.
pub fn rescue_script() -> PathBuf {
    checkout().join("packaging/strongroom-rescue")
}
