#!/usr/bin/env python3
"""Times one operation at two sizes, ten times apart, and measures what mounts cost.

Its parts are files, directory, file, budget and mounts. It needs 25 GiB under TMPDIR.
"""

import os
import random
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fsrace import MIB, PAGE, forget
from trial import USER, Trial, heading, is_wanted, row, running

SAMPLE, ROUNDS, MOUNTS = 2_000, 3, 50
PAGES = 20_000
# A mount drops its caches after 15 quiet seconds, and what a checkpoint loaded after 15 more. The allocator takes 10.
RESTING_SECONDS, IDLE_SECONDS = 40, 15
BLOCK = random.Random(1).randbytes(MIB)

Figures = dict[str, float]
T = TypeVar("T")


def microseconds(act: Callable[[T], object], items: Iterable[T]) -> float:
    listed, began = list(items), time.perf_counter()
    for item in listed:
        act(item)
    return (time.perf_counter() - began) / len(listed) * 1e6


def write(path: Path) -> None:
    path.write_bytes(path.name.encode() * 10)


def read(path: Path) -> None:
    assert path.read_bytes() == path.name.encode() * 10


class Vault:
    def __init__(self, trial: Trial, name: str) -> None:
        self.trial, self.name, self.root = trial, name, trial.new_vault(name)
        self.size, self.peak = 0, 0.0
        self.mounting: list[float] = []
        self.resting: Figures = {}

    def note_peak(self) -> None:
        self.peak = max(self.peak, self.trial.memory(self.name, "VmHWM"))

    def cold(self, measure: Callable[[random.Random], float], rounds: int = ROUNDS) -> float:
        """The median of a few rounds, each just after a remount."""
        figures = []
        for seed in range(rounds):
            self.note_peak()
            self.mounting.append(self.trial.remount(self.name))
            os.sync()
            figures.append(measure(random.Random(seed)))
        return statistics.median(figures)

    def costs(self) -> Figures:
        self.note_peak()
        figures = {"Mount, passphrase included, s": statistics.median(self.mounting), "Peak memory, MiB": self.peak}
        self.mounting.clear()
        return figures

    def idle(self) -> Figures:
        time.sleep(RESTING_SECONDS)
        before = self.trial.cpu_seconds(self.name)
        time.sleep(IDLE_SECONDS)
        share = (self.trial.cpu_seconds(self.name) - before) / IDLE_SECONDS * 100
        return {"Idle: memory, MiB": self.trial.memory(self.name, "VmRSS"), "Idle: % of a core": share}

    def files(self, count: int, per_folder: int) -> Figures:
        def path(number: int) -> Path:
            return self.root / f"d{number // per_folder}/f{number * 2654435761 % 2**32:08x}"

        def sample(rng: random.Random) -> list[Path]:
            return [path(number) for number in rng.sample(range(count), SAMPLE)]

        def remove(rng: random.Random) -> float:
            doomed = sample(rng)
            cost = microseconds(os.unlink, doomed)
            microseconds(write, doomed)
            return cost

        def list_all(_: random.Random) -> float:
            began = time.perf_counter()
            assert sum(len(os.listdir(folder)) for folder in self.root.iterdir()) == count
            return (time.perf_counter() - began) / count * 1e6

        for number in range(self.size, count, per_folder):
            path(number).parent.mkdir(exist_ok=True)
        microseconds(write, map(path, range(self.size, count * 9 // 10)))
        figures = {"Create, µs": microseconds(write, map(path, range(count * 9 // 10, count)))}
        if count >= 1_000_000:
            # While the kernel still knows them all.
            self.resting = self.idle()
        self.size = count
        figures["`stat` at random, µs"] = self.cold(lambda rng: microseconds(os.stat, sample(rng)))
        figures["Read at random, µs"] = self.cold(lambda rng: microseconds(read, sample(rng)))
        figures["Remove at random, µs"] = self.cold(remove)
        figures["List, for each entry, µs"] = self.cold(list_all)
        return figures | self.costs()

    def file(self, gib: int) -> Figures:
        big, mibs = self.root / "big", gib * 1024

        def at_random(rng: random.Random, writes: bool) -> float:
            def one(at: int) -> None:
                page = BLOCK[at % MIB : at % MIB + PAGE]
                assert os.pwrite(file.fileno(), page, at) == PAGE if writes else os.pread(file.fileno(), PAGE, at) == page

            with open(big, "r+b", buffering=0) as file:
                cost = microseconds(one, (rng.randrange(mibs * MIB // PAGE) * PAGE for _ in range(PAGES)))
                return cost + microseconds(os.fsync, [file.fileno()]) / PAGES

        def in_order(mode: str, start: int, end: int) -> float:
            def one(number: int) -> None:
                assert file.write(BLOCK) == MIB if mode == "ab" else file.read(MIB) == BLOCK
                # So that the plaintext does not push the store out of the page cache.
                if number % 256 == 0:
                    forget(big)

            with open(big, mode, buffering=0) as file:
                cost = microseconds(one, range(start, end))
                return cost + microseconds(os.fsync, [file.fileno()]) / (end - start)

        in_order("ab", self.size, mibs - 1024)
        figures = {"Append 1 MiB, µs": in_order("ab", mibs - 1024, mibs)}
        self.size = mibs
        figures["Read 1 MiB in order, µs"] = self.cold(lambda _: in_order("rb", 0, mibs), rounds=1)
        figures["Read 4 KiB at random, µs"] = self.cold(lambda rng: at_random(rng, False))
        figures["The same, once the mount is warm, µs"] = at_random(random.Random(ROUNDS), False)
        figures["Write 4 KiB at random, µs"] = self.cold(lambda rng: at_random(rng, True))
        return figures | self.costs()


def compare(trial: Trial, part: str, title: str, sizes: tuple[int, int], grow: Callable[[Vault, int], Figures]) -> None:
    if not is_wanted(part):
        return
    with heading(title, "", *(f"{size:,}" for size in sizes), "Ratio"):
        vault = Vault(trial, part)
        small, large = grow(vault, sizes[0]), grow(vault, sizes[1])
        for what in small:
            row(what, small[what], large[what], large[what] / small[what])
        for what, figure in (vault.resting or vault.idle()).items():
            row(what, "", figure, "")
        trial.unmount(vault.root)


def least_budget(trial: Trial) -> None:
    config = trial.folder / "home" / USER / "config.toml"
    usual = config.read_text()
    config.write_text(usual + 'memory = "128MiB"\n')
    with heading("On a budget of 128 MiB", "Work", "Peak memory, MiB"):
        tree, big = Vault(trial, "lean-tree"), Vault(trial, "lean-file")
        row("That on 100,000 files", tree.files(100_000, 100)["Peak memory, MiB"])
        row("That on a file of 2 GiB", big.file(2)["Peak memory, MiB"])
    config.write_text(usual)


def many_mounts(trial: Trial) -> None:
    def work(root: Path) -> None:
        for number in range(200):
            write(root / f"f{number}")
        (root / "big").write_bytes(BLOCK * 20)
        subprocess.run(["sync", root / "big"], check=True)
        for path in root.iterdir():
            forget(path)
        assert (root / "big").read_bytes() == BLOCK * 20
        microseconds(read, root.glob("f*"))

    names = [f"one-of-many-{number}" for number in range(MOUNTS)]
    with heading(f"{MOUNTS} mounts of one server", "", ""), ThreadPoolExecutor(MOUNTS) as pool:
        roots = [trial.new_vault(name) for name in names]
        row("Memory of a new mount, MiB", max(trial.memory(name, "VmRSS") for name in names))
        began = time.perf_counter()
        list(pool.map(work, roots))
        row("Each writes, flushes and reads 200 small files and 20 MiB, all at once, s", time.perf_counter() - began)


if __name__ == "__main__":
    with running() as started:
        compare(started, "files", "Files, 100 to a directory", (100_000, 1_000_000), lambda v, n: v.files(n, 100))
        compare(started, "directory", "Files in one directory", (10_000, 100_000), lambda v, n: v.files(n, 100_000))
        compare(started, "file", "GiB in one file", (2, 20), Vault.file)
        if is_wanted("budget"):
            least_budget(started)
        if is_wanted("mounts"):
            many_mounts(started)
