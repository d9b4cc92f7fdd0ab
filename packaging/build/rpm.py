"""Makes .rpm files from staged trees. The spec uses no distribution's macros, so any rpmbuild takes it."""

import subprocess
from pathlib import Path

from contents import Package, make_folder
from stage import copy, put
from workspace import CHECKOUT


def scripts(package: Package) -> str:
    post = f"%post\nsystemd-sysusers {package.name}.conf\n"
    if not (daemon := package.daemon):
        return post
    # The argument is how many versions stay installed.
    return f"""{post}{make_folder(daemon)}

%preun
if [ "$1" = 0 ]; then
    systemctl --no-reload disable {daemon.unit}.service || :
    [ ! -d /run/systemd/system ] || systemctl stop {daemon.unit}.service || :
fi

%postun
[ ! -d /run/systemd/system ] || systemctl daemon-reload || :
[ ! -d /run/systemd/system ] || [ "$1" = 0 ] || systemctl try-restart {daemon.unit}.service || :
"""


def file_list(package: Package, root: Path) -> str:
    docs, licences = f"/usr/share/doc/{package.name}", f"/usr/share/licenses/{package.name}"
    paths = (f"/{path.relative_to(root)}" for path in sorted(root.rglob("*")) if path.is_file())
    lines = [f"%doc {docs}", f"%license {licences}", *(path for path in paths if not path.startswith((docs, licences)))]
    return "\n".join(lines + ["%dir /etc/strongroom"] * (root / "etc/strongroom").exists())


def build(package: Package, staged: Path, scratch: Path, version: str, maintainer: str) -> list[Path]:
    top, root = scratch / package.name, scratch / package.name / "staged"
    copy(staged / package.name, root)
    (root / "usr/share/zsh/vendor-completions").rename(root / "usr/share/zsh/site-functions")
    for licence in CHECKOUT.glob("LICENSE-*"):
        put(root / "usr/share/licenses" / package.name / licence.name, licence.read_bytes())
    needs = [f"Requires: {name}" for name in package.rpm.depends] + [f"Recommends: {name}" for name in package.rpm.recommends]
    needed = "\n".join(needs)
    put(
        top / "package.spec",
        f"""\
%global debug_package %{{nil}}
%global __os_install_post %{{nil}}
%global _build_id_links none
# Only the rescue script needs Python.
%global __requires_exclude_from strongroom-rescue$

Name: {package.name}
Version: {version}
Release: 1
Summary: {package.summary[0].upper()}{package.summary[1:]}
License: MIT OR Apache-2.0
Packager: {maintainer.replace("%", "%%")}
Requires(post): systemd, coreutils
{needed}

%description
{package.description}

%install
cp -a "{root}/." "%{{buildroot}}"

{scripts(package)}
%files
%defattr(-,root,root)
{file_list(package, root)}
""",
    )
    places = [f"--define=_topdir {top}", f"--define=_tmppath {top}", f"--dbpath={top}/database"]
    subprocess.run(["rpmbuild", "-bb", "--quiet", *places, top / "package.spec"], check=True)
    return sorted(top.glob("RPMS/*/*.rpm"))
