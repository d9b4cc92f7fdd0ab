#!/usr/bin/env python3
"""Makes the .deb and .rpm files from programs that are built already.

$DEBFULLNAME and $DEBEMAIL name the maintainer, and $SOURCE_DATE_EPOCH the time.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import deb
import rpm
from contents import PACKAGES
from stage import stage
from workspace import Workspace


def maintainer() -> str:
    return f"{os.environ.get('DEBFULLNAME', 'Local Build')} <{os.environ.get('DEBEMAIL', 'packages@example.org')}>"


def build(programs: Path, out: Path, scratch: Path) -> None:
    workspace, staged = Workspace(), scratch / "staged"
    for package in PACKAGES:
        stage(package, programs, workspace, staged / package.name)
    now = int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))
    made = deb.build(staged, scratch / "deb", workspace.version, maintainer(), now)
    for package in PACKAGES:
        made += rpm.build(package, staged, scratch / "rpm", workspace.version, maintainer())
    out.mkdir(parents=True, exist_ok=True)
    for file in made:
        print(shutil.copy(file, out))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with the programs")
    parser.add_argument("out", type=Path, help="the folder for the packages")
    arguments = parser.parse_args()
    os.umask(0o022)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            build(arguments.programs.resolve(), arguments.out, Path(scratch))
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"cannot make the packages: {error}")


if __name__ == "__main__":
    main()
