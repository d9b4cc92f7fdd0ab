//! Makes an image with mmdebstrap, which needs either root or a range of subordinate user ids.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use strongroom_common::{Context, FailureKind, Hash, Result};
use strongroom_local::files;

use super::Recipe;

const SCRIPTS: [(&str, &str); 2] =
    [("init", include_str!("../../image/init")), ("prepare", include_str!("../../image/prepare"))];
/// With these, pip and micromamba reach from inside the new root what they reach from this machine.
const BORROWED: [(&str, &str); 3] = [
    ("hosts", "/etc/hosts"),
    ("authorities", "/etc/ssl/certs/ca-certificates.crt"),
    ("pip.conf", "/etc/pip.conf"),
];
/// LZ4 is by far the quickest to read under emulation.
const PACKING: &str = "-comp lz4 -Xhc -no-xattrs -root-mode 755 -root-uid 0 -root-gid 0 -quiet -no-progress";

/// Writes the new file `out`, and returns its hash. The tools tell of their progress on standard error.
pub fn build(recipe: &Recipe, out: &Path) -> Result<Hash> {
    files::check_free(out)?;
    let out = std::path::absolute(out)?;
    // The image appears under its name only when it is whole.
    let beside = tempfile::tempdir_in(out.parent().unwrap_or(&out))
        .context(|| format!("cannot write {}", out.display()))?;
    let (inputs, image) = (tempfile::tempdir()?, beside.path().join("image"));
    gather(recipe, inputs.path())?;

    let mut bootstrap = bootstrap(recipe).current_dir(inputs.path()).stdout(Stdio::piped()).spawn();
    let bootstrap = bootstrap.as_mut().map_err(|error| lacking("mmdebstrap", error))?;
    let archive = bootstrap.stdout.take().map_or_else(Stdio::null, Stdio::from);
    let packed = Command::new("sqfstar")
        .args(PACKING.split(' '))
        .arg(&image)
        .stdin(archive)
        .stdout(Stdio::null())
        .status();
    let bootstrapped = bootstrap.wait()?;
    let packed = packed.map_err(|error| lacking("sqfstar, of squashfs-tools", &error))?;
    succeeded("mmdebstrap", bootstrapped).and(succeeded("sqfstar", packed))?;

    fs::set_permissions(&image, fs::Permissions::from_mode(0o644))?;
    fs::rename(&image, &out)?;
    Hash::of_file(&out)
}

/// Fills the folder that `prepare` finds itself in.
fn gather(recipe: &Recipe, folder: &Path) -> Result<()> {
    let lists = [("pip.txt", recipe.pip.join("\n")), ("conda.txt", recipe.conda.join("\n"))];
    for (name, text) in SCRIPTS.into_iter().chain(lists.iter().map(|(name, list)| (*name, list.as_str()))) {
        fs::write(folder.join(name), text)?;
    }
    for (name, file) in BORROWED {
        files::optional(fs::copy(file, folder.join(name)).context(|| format!("cannot read {file}")))?;
    }
    if !recipe.conda.is_empty() {
        let program = which::which("micromamba").map_err(|error| lacking("micromamba", &error))?;
        fs::copy(program, folder.join("micromamba"))?;
    }
    Ok(fs::write(
        folder.join("apt.conf"),
        said_by("apt-config", &["dump", "Acquire::http", "Acquire::https"]),
    )?)
}

fn bootstrap(recipe: &Recipe) -> Command {
    let mut command = Command::new("mmdebstrap");
    command.args(["--variant=minbase", "--architectures=amd64", "--format=tar", "--aptopt=./apt.conf"]);
    command.arg(format!("--include={}", recipe.debian_packages().join(",")));
    command.args([
        r#"--customize-hook=mkdir "$1/tmp/recipe""#,
        "--customize-hook=sync-in . /tmp/recipe",
        r#"--customize-hook=chroot "$1" sh /tmp/recipe/prepare >&2"#,
    ]);
    command.args([&recipe.suite, "-"]).args(sources(&recipe.suite)).stdin(Stdio::null());
    command
}

/// This machine's own mirrors of Debian's `suite`. With none, mmdebstrap takes Debian's.
fn sources(suite: &str) -> Vec<String> {
    let format = "deb $(REPO_URI) $(RELEASE) main";
    let all = said_by("apt-get", &["indextargets", "--format", format, "Origin: Debian", "Component: main"]);
    let is_of_suite = |line: &&str| {
        let release = line.split(' ').nth(2).and_then(|release| release.strip_prefix(suite));
        matches!(release, Some("" | "-updates" | "-security"))
    };
    let distinct = std::collections::BTreeSet::from_iter(all.lines().filter(is_of_suite));
    distinct.into_iter().map(str::to_owned).collect()
}

/// A machine without apt has no settings for it.
fn said_by(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output();
    output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

fn lacking(program: &str, error: &dyn std::fmt::Display) -> strongroom_common::Failure {
    FailureKind::NotFound.because(format!("cannot run {program}: {error}"))
}

fn succeeded(program: &str, status: ExitStatus) -> Result<()> {
    match status.success() {
        true => Ok(()),
        false => {
            Err(FailureKind::Failed.because(format!("{program} failed ({status}), and has said why above")))
        }
    }
}
