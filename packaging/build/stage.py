"""Lays a package's files out as they will be installed."""

import gzip
import shutil
import subprocess
import tempfile
from pathlib import Path

from contents import FILES, Package
from workspace import CHECKOUT, Workspace

# The public key of RFC 8032's first test vector. `init` wants one, and the example does not show it.
ANY_ISSUER = "ed25519:11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"


def put(path: Path, content: bytes | str, executable: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    path.chmod(0o755 if executable else 0o644)


def stage(package: Package, programs: Path, workspace: Workspace, root: Path) -> None:
    docs = f"usr/share/doc/{package.name}"
    files = package.files | {f"usr/lib/sysusers.d/{package.name}.conf": f"{FILES}/{package.sysusers}.sysusers"}
    for page in [*CHECKOUT.glob("docs/**/*.*"), *CHECKOUT.glob("*.md")]:
        files[f"{docs}/{page.relative_to(CHECKOUT)}"] = str(page)
    if daemon := package.daemon:
        files[f"usr/lib/systemd/system/{daemon.unit}.service"] = f"{FILES}/{daemon.unit}.service"
        if daemon.has_example:
            put(root / docs / "examples/config.toml", example_config(programs / daemon.unit))
    for place, source in files.items():
        put(root / place, (CHECKOUT / source).read_bytes(), executable=place.startswith("usr/bin/") or place.endswith(".sh"))
    for name in package.programs:
        add_program(programs / name, root)
    for name in package.helpers:
        subprocess.run(["install", "--strip", "-D", programs / name, root / "usr/lib/strongroom" / name], check=True)
    for page in list(root.glob("usr/share/man/man1/*.1")):
        put(page.with_suffix(".1.gz"), gzip.compress(page.read_bytes(), mtime=0))
        page.unlink()
    put(root / docs / "third-party-notices.txt", workspace.notices(package.programs + package.helpers))
    if package.part in ("client", "server"):
        (root / "etc/strongroom").mkdir(parents=True)


def add_program(program: Path, root: Path) -> None:
    name, share = program.name, root / "usr/share"
    (root / "usr/bin").mkdir(parents=True, exist_ok=True)
    subprocess.run(["install", "--strip", program, root / "usr/bin"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([program, "--write-manual", scratch], check=True)
        places = {page.name: f"man/man1/{page.name}" for page in Path(scratch).glob("*.1")} | {
            f"{name}.bash": f"bash-completion/completions/{name}",
            f"_{name}": f"zsh/vendor-completions/_{name}",
            f"{name}.fish": f"fish/vendor_completions.d/{name}.fish",
        }
        for written, place in places.items():
            put(share / place, Path(scratch, written).read_bytes())


def example_config(daemon: Path) -> str:
    """The one that the daemon writes, so that it cannot go stale."""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([daemon, "init", scratch, "--issuer", ANY_ISSUER], check=True, stdout=subprocess.DEVNULL)
        return Path(scratch, "config.toml").read_text().replace(ANY_ISSUER, "ed25519:...")


def copy(root: Path, to: Path) -> None:
    shutil.copytree(root, to, copy_function=lambda source, target: Path(target).hardlink_to(source))
