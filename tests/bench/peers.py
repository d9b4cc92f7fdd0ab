#!/usr/bin/env python3
"""Races Strongroom against gocryptfs and securefs on the work of fsrace.py.

Its parts are plain, remounted, group, parallel and aged.
"""

import json
import multiprocessing
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import fsrace
from fsrace import MIB, PAGE, STEPS, Work
from trial import Trial, heading, is_wanted, row, running

ROUNDS, OTHER_ROUNDS = 5, 3
MIBS, FILES, JOBS = 1024, 10_000, 4
OVERWRITES = 100_000
# Strongroom goes last in a round, and then has this long to compact, so that it slows no peer.
SETTLING_SECONDS = 6
PEERS = ("gocryptfs", "securefs")

# Seconds, by step and then by filesystem.
Medians = dict[str, dict[str, float]]


@dataclass
class Folder:
    place: Path
    remount: Callable[[], object]


@contextmanager
def peer(name: str, scratch: Path) -> Iterator[Folder]:
    store, place, secret = scratch / f"{name}-store", scratch / name, scratch / "peer-passphrase"
    secret.write_text("benchmark\n")
    create, attach = {
        "gocryptfs": (f"-q -init -passfile {secret}", f"-q -passfile {secret}"),
        "securefs": ("create --pass benchmark", "mount -b --pass benchmark"),
    }[name]

    def mount() -> None:
        subprocess.run([name, *attach.split(), store, place], check=True, stderr=subprocess.DEVNULL)
        deadline = time.monotonic() + 30
        while not place.is_mount():
            if time.monotonic() > deadline:
                sys.exit(f"{name} did not mount")
            time.sleep(0.05)

    def remount() -> None:
        subprocess.run(["fusermount3", "-u", place], check=True)
        mount()

    store.mkdir()
    place.mkdir()
    subprocess.run([name, *create.split(), store], check=True, capture_output=True)
    mount()
    try:
        yield Folder(place, remount)
    finally:
        subprocess.run(["fusermount3", "-uz", place], check=True)


def medians(rounds: list[Medians]) -> Medians:
    return {
        step: {name: statistics.median(each[step][name] for each in rounds) for name in by}
        for step, by in rounds[0].items()
    }


def plain(folders: dict[str, Folder], count: int) -> Medians:
    command = [sys.executable, fsrace.__file__, "--json", "--rounds=1", *(f"{n}={f.place}" for n, f in folders.items())]
    rounds = []
    for _ in range(count):
        rounds.append(json.loads(subprocess.check_output(command)))
        time.sleep(SETTLING_SECONDS)
    return medians(rounds)


def race(folders: dict[str, Folder], steps: list[str], timed: Callable[[str, Folder, Path], float]) -> Medians:
    rounds: list[Medians] = [{step: {} for step in steps} for _ in range(OTHER_ROUNDS)]
    for times in rounds:
        for name, folder in folders.items():
            root = Path(tempfile.mkdtemp(dir=folder.place))
            for step in steps:
                times[step][name] = timed(step, folder, root)
            shutil.rmtree(root)
        time.sleep(SETTLING_SECONDS)
    return medians(rounds)


def remounted(folders: dict[str, Folder], scratch: Path) -> Medians:
    work = Work(MIBS, FILES, scratch)

    def timed(step: str, folder: Folder, root: Path) -> float:
        folder.remount()
        os.sync()
        return fsrace.timed(getattr(work, step), root)

    return race(folders, STEPS, timed)


def aged(folders: dict[str, Folder], scratch: Path) -> Medians:
    work = Work(MIBS, 1, scratch)

    def timed(step: str, _: Folder, root: Path) -> float:
        if step == "seq_read":
            with open(root / "big", "r+b", buffering=0) as file:
                for page in random.Random(2).choices(range(MIBS * MIB // PAGE), k=OVERWRITES):
                    at = page * PAGE
                    os.pwrite(file.fileno(), work.block[at % MIB : at % MIB + PAGE], at)
                os.fsync(file.fileno())
        os.sync()
        work.prepare(step, root)
        return fsrace.timed(getattr(work, step), root)

    return {step: by for step, by in race(folders, STEPS[:4], timed).items() if step != "seq_write"}


def parallel(folders: dict[str, Folder], scratch: Path) -> Medians:
    work, fork = Work(MIBS // JOBS, FILES // JOBS, scratch), multiprocessing.get_context("fork")

    def timed(step: str, _: Folder, root: Path) -> float:
        roots = [root / str(job) for job in range(JOBS)]
        os.sync()
        for own in roots:
            own.mkdir(exist_ok=True)
        for own in roots[:1] if step == "list_tree" else roots:
            work.prepare(step, own)
        jobs = [fork.Process(target=getattr(work, step), args=(own,)) for own in roots]
        began = time.perf_counter()
        for job in jobs:
            job.start()
        for job in jobs:
            job.join()
        if any(job.exitcode for job in jobs):
            sys.exit(f"{step} failed")
        return time.perf_counter() - began

    return race(folders, STEPS, timed)


def report(title: str, measure: Callable[[], Medians]) -> None:
    with heading(title, "Seconds", "Strongroom", *PEERS, "Faster peer ÷ ours", "gocryptfs ÷ ours"):
        best, gocryptfs = [], []
        for step, by in measure().items():
            best.append(min(by[name] for name in PEERS) / by["strongroom"])
            gocryptfs.append(by["gocryptfs"] / by["strongroom"])
            row(f"`{step}`", by["strongroom"], *(by[name] for name in PEERS), best[-1], gocryptfs[-1])
        row("Geometric mean", "", "", "", statistics.geometric_mean(best), statistics.geometric_mean(gocryptfs))


def measure_all(trial: Trial, peers: dict[str, Folder]) -> None:
    folders = peers | {"strongroom": Folder(trial.new_vault("race"), lambda: trial.remount("race"))}
    if is_wanted("plain"):
        report("One job", lambda: plain(folders, ROUNDS))
        print(f"The mount's peak was {trial.memory('race', 'VmHWM'):.0f} MiB.")
    for part, title, measure in (
        ("remounted", "Each step just after a remount", remounted),
        ("parallel", f"{JOBS} jobs at once", parallel),
        ("aged", f"After {OVERWRITES:,} random overwrites", aged),
    ):
        if is_wanted(part):
            with tempfile.TemporaryDirectory() as scratch:
                report(title, lambda: measure(folders, Path(scratch)))
    if is_wanted("group"):
        trial.new_group("crew", "researcher2")
        folders["strongroom"] = Folder(trial.place("crew"), lambda: trial.remount("crew"))
        report("In a group, with a second member mounted", lambda: plain(folders, OTHER_ROUNDS))


if __name__ == "__main__":
    with running() as started, peer(PEERS[0], started.scratch) as first, peer(PEERS[1], started.scratch) as second:
        measure_all(started, dict(zip(PEERS, (first, second))))
