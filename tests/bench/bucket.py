#!/usr/bin/env python3
"""Times the work of fsrace.py with the packs in the store's folder, and then in a MinIO on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peers import Folder, remounted
from trial import Trial, heading, row, running

KEY_ID, BUCKET = "benchmark", "vaults"


@contextmanager
def minio(trial: Trial) -> Iterator[str]:
    """Gives the config's table for its one bucket."""
    program = shutil.which("minio", path=f"{Path(trial.program).parents[1]}/tools/minio/bin:{os.environ['PATH']}")
    if not program:
        sys.exit("There is no minio; `make bench` installs it where there is micromamba.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    secret, key_file = secrets.token_hex(), trial.scratch / "bucket.key"
    key_file.write_text(secret)
    (trial.scratch / "drive" / BUCKET).mkdir(parents=True)
    settings = {"MINIO_ROOT_USER": KEY_ID, "MINIO_ROOT_PASSWORD": secret, "MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
    command = [program, "server", "--quiet", "--address", address, str(trial.scratch / "drive")]
    with subprocess.Popen(command, env=settings | {"HOME": str(trial.scratch)}) as server:
        try:
            ready = ["curl", "--silent", "--fail", "--noproxy", "*", f"http://{address}/minio/health/cluster"]
            while subprocess.run(ready, stdout=subprocess.DEVNULL).returncode:
                if server.poll() is not None:
                    sys.exit("MinIO did not start")
                time.sleep(0.1)
            yield (
                f'[bucket]\nname = "{BUCKET}"\nendpoint = "http://{address}"\n'
                f'access_key_id = "{KEY_ID}"\nsecret_key_file = "{key_file}"\n'
            )
        finally:
            server.kill()


def seconds(trial: Trial, vault: str) -> dict[str, float]:
    folder, scratch = Folder(trial.new_vault(vault), lambda: trial.remount(vault)), trial.scratch / vault
    scratch.mkdir()
    medians = remounted({vault: folder}, scratch)
    trial.unmount(folder.place)
    return {step: by[vault] for step, by in medians.items()}


def measure_all(trial: Trial) -> None:
    in_folder = seconds(trial, "folder")
    with minio(trial) as table:
        trial.control("down")
        config = trial.folder / "server/config.toml"
        config.write_text(config.read_text().replace('packs = "folder"', 'packs = "bucket"') + table)
        trial.control("up")
        in_bucket = seconds(trial, "bucket")
        if not any((trial.folder / "store").rglob("*.ticket")):
            sys.exit("no pack went to the bucket")
        trial.control("down")
    for step, local in in_folder.items():
        row(f"`{step}`", local, in_bucket[step], in_bucket[step] / local)


if __name__ == "__main__":
    with running() as started, heading("Packs in a bucket", "Seconds", "Folder", "Bucket", "Ratio"):
        measure_all(started)
