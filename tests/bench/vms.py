#!/usr/bin/env python3
"""Times a VM's boot, and a drive beside plain virtiofsd over the host's own filesystem in the same guest. It needs root."""

import json
import os
import statistics
import subprocess
from pathlib import Path

from trial import USER, Trial, heading, row, running

ROUNDS = 3
# It runs in the guest, with the folder as its argument, and prints each workload's seconds.
WORKLOADS = """
import json, os, random, shutil, sqlite3, subprocess, sys, time
os.mkdir(folder := sys.argv[1] + "/work"); os.chdir(folder)
block, names, seconds = os.urandom(1 << 20), [f"small-{n}" for n in range(500)], {}
def write():
    with open("large", "wb", buffering=0) as file:
        for _ in range(256): file.write(block)
        os.fsync(file.fileno())
def read():
    with open("large", "rb", buffering=0) as file:
        while file.read(1 << 20): pass
def scatter():
    file, places = os.open("large", os.O_RDONLY), random.Random(1)
    for _ in range(2000): os.pread(file, 4096, places.randrange(65536) << 12)
def create():
    for name in names:
        with open(name, "wb") as file: file.write(block[:8192])
    os.fsync(os.open(".", os.O_RDONLY))
def reread():
    for name in names: open(name, "rb").read()
def commit():
    db = sqlite3.connect("db"); db.execute("create table t (x)")
    for n in range(100): db.execute("insert into t values (?)", (n,)); db.commit()
for title, work in [("Write 256 MiB and `fsync`", write), ("Read that", read), ("2,000 random reads of 4 KiB", scatter),
                    ("Make 500 small files", create), ("Read those", reread), ("100 SQLite commits", commit)]:
    subprocess.run("sudo sh -c 'echo 3 > /proc/sys/vm/drop_caches'", shell=True, check=True)
    began = time.perf_counter(); work(); seconds[title] = time.perf_counter() - began
os.chdir("/"); shutil.rmtree(folder); print(json.dumps(seconds))
"""


def boot(trial: Trial) -> float:
    trial.run(USER, "strongroom vm stop race")
    return trial.run(USER, "strongroom vm start race") + trial.run(USER, "strongroom vm exec race -- bash -lc true")


def add_plain_folder(trial: Trial) -> None:
    """Binds a folder of the host's beside the drive, so that the same virtiofsd serves both."""
    host = trial.folder / "vmhost"
    plain = host / "plain"
    plain.mkdir()
    os.chown(plain, host.stat().st_uid, host.stat().st_gid)
    daemon = (trial.folder / "run/strongroom-vmd.pid").read_text().strip()
    holder = subprocess.run(["pgrep", "-P", daemon, "-x", "sh"], capture_output=True, text=True, check=True).stdout.strip()
    mounts = [line.split()[4] for line in Path(f"/proc/{holder}/mountinfo").read_text().splitlines()]
    beside = Path(next(mount for mount in mounts if mount.endswith("/vaults/drive"))).with_name("plain")
    own_folder = next(folder for folder in beside.parents if Path(f"/proc/{holder}/root{folder}/plain").is_dir())
    script = 'mkdir "$1" && mount --bind "$0" "$1"'
    subprocess.run(["nsenter", "-t", holder, "-U", "-m", "sh", "-c", script, own_folder / "plain", beside], check=True)


def race(trial: Trial, folder: str) -> dict[str, float]:
    command = [trial.program, "as", str(trial.folder), USER, "--", "strongroom", "vm", "exec", "race", "--", "python3", "-"]
    ran = subprocess.run([*command, f"/vaults/{folder}"], input=WORKLOADS, stdout=subprocess.PIPE, text=True, check=True)
    return dict(json.loads(ran.stdout))


def measure(trial: Trial) -> None:
    subprocess.run([trial.program, "up", trial.folder, "--vms", "--accelerator", "software"], check=True, stdout=subprocess.DEVNULL)
    for line in ("vault create drive", "vm create race", "vm attach race drive"):
        trial.run(USER, f"strongroom {line}")
    with heading("A VM's start", "Wait", "Median, s", "Worst, s"):
        boots = [boot(trial) for _ in range(5)]
        row("From `vm start` until a shell has run, with one drive and a home", statistics.median(boots), max(boots))
    add_plain_folder(trial)
    with heading("A VM's drive", "Seconds", "A drive", "Plain `virtiofsd`", "Plain ÷ drive"):
        rounds = [(race(trial, "drive"), race(trial, "plain")) for _ in range(ROUNDS)]
        ratios = []
        for title in rounds[0][0]:
            drive, plain = (statistics.median(both[side][title] for both in rounds) for side in (0, 1))
            ratios.append(plain / drive)
            row(title, drive, plain, ratios[-1])
        row("Geometric mean", "", "", statistics.geometric_mean(ratios))


if __name__ == "__main__":
    with running() as started:
        measure(started)
