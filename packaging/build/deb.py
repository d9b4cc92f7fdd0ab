"""Makes .deb files from staged trees, with debhelper."""

import email.utils
import subprocess
import textwrap
from pathlib import Path

from contents import PACKAGES, Package, make_folder
from stage import copy, put
from workspace import CHECKOUT

RULES = """\
#!/usr/bin/make -f
%:
\tdh $@

override_dh_auto_install:
\tcp -a staged/. debian/

# A daemon cannot start before its set-up. One that runs is restarted by an upgrade.
override_dh_installsystemd:
{units}

execute_after_dh_install:
\tdh_installsysusers

# The manual's pages link to each other.
override_dh_compress:
\tdh_compress --exclude=.md --exclude=.toml

override_dh_dwz override_dh_strip override_dh_installsystemduser:
"""


def stanza(package: Package) -> str:
    return f"""
Package: {package.name}
Architecture: any
Depends: {", ".join(["${shlibs:Depends}", "${misc:Depends}", *package.debian.depends])}
Recommends: {", ".join(package.debian.recommends)}
Description: {package.summary}
{textwrap.indent(package.description, " ")}
"""


def maintainer_script(line: str) -> str:
    return f"#!/bin/sh\nset -e\n\n#DEBHELPER#\n\n{line}\n"


def copyright_file() -> str:
    return (
        "Strongroom is under the MIT licence below or, as you choose, the Apache licence in\n"
        "/usr/share/common-licenses/Apache-2.0. The licences of the crates that it links are in\n"
        f"third-party-notices.txt.gz, beside this file.\n\n{(CHECKOUT / 'LICENSE-MIT').read_text()}"
    )


def build(staged: Path, scratch: Path, version: str, maintainer: str, time: int) -> list[Path]:
    debian = scratch / "source/debian"
    header = f"""\
Source: strongroom
Section: utils
Priority: optional
Maintainer: {maintainer}
Build-Depends: debhelper-compat (= 13)
Rules-Requires-Root: no
"""
    put(debian / "control", header + "".join(map(stanza, PACKAGES)))
    install = "\tdh_installsystemd --no-enable --no-start --restart-after-upgrade"
    units = [f"{install} -p {package.name} --name={package.daemon.unit}" for package in PACKAGES if package.daemon]
    put(debian / "rules", RULES.replace("{units}", "\n".join(units)), executable=True)
    put(debian / "copyright", copyright_file())
    signature = f" -- {maintainer}  {email.utils.formatdate(time).replace('-0000', '+0000')}"
    put(debian / "changelog", f"strongroom ({version}) unstable; urgency=medium\n\n  * Release {version}.\n\n{signature}\n")
    for package in PACKAGES:
        root = debian.parent / "staged" / package.name
        copy(staged / package.name, root)
        if daemon := package.daemon:
            # debhelper knows where this release of Debian keeps units.
            (root / f"usr/lib/systemd/system/{daemon.unit}.service").rename(debian / f"{package.name}.{daemon.unit}.service")
            for folder in ("usr/lib/systemd/system", "usr/lib/systemd"):
                (root / folder).rmdir()
            put(debian / f"{package.name}.postinst", maintainer_script(make_folder(daemon)))
            # Having been told not to start it, debhelper does not stop it either.
            stop = f'[ "$1" != remove ] || [ ! -d /run/systemd/system ] || deb-systemd-invoke stop {daemon.unit}.service'
            put(debian / f"{package.name}.prerm", maintainer_script(stop))
            put(
                debian / f"{package.name}.lintian-overrides",
                "# The stored formats are tested against this one version.\nembedded-library sqlite *\n",
            )
    # Rust need not have come from apt, and the programs are built already.
    subprocess.run(["dpkg-buildpackage", "--build=binary", "--no-sign", "--no-check-builddeps"], cwd=debian.parent, check=True)
    return sorted(scratch.glob("*.deb"))
