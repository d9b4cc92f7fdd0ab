#!/usr/bin/env python3
"""Times what the members of a group wait for."""

import os
import signal
import statistics
import time
from collections.abc import Callable

from trial import USER, Trial, heading, row, running

WRITER = "researcher2"
ROUNDS = 5


class Group:
    def __init__(self, trial: Trial) -> None:
        trial.new_group("crew", WRITER)
        self.trial, self.mounts = trial, {account: trial.place("crew", account) for account in (USER, WRITER)}

    def save(self, account: str) -> float:
        began = time.perf_counter()
        with open(self.mounts[account] / account, "wb", buffering=0) as file:
            file.write(b"data")
            os.fsync(file.fileno())
        return time.perf_counter() - began

    def until_seen(self) -> float:
        contents, there = os.urandom(1 << 20), self.mounts[WRITER] / "shown"
        (self.mounts[USER] / "shown").write_bytes(contents)
        began = time.perf_counter()
        while not there.exists() or there.read_bytes() != contents:
            time.sleep(0.005)
        return time.perf_counter() - began

    def handover(self) -> float:
        self.save(USER)
        return self.save(WRITER)

    def after_freezing(self) -> float:
        self.save(USER)
        holder = self.trial.pid("crew")
        os.kill(holder, signal.SIGSTOP)
        try:
            return self.save(WRITER)
        finally:
            os.kill(holder, signal.SIGCONT)

    def removal(self) -> float:
        self.trial.run(USER, "strongroom group add crew admin")
        self.save(WRITER)
        return self.trial.run(USER, "strongroom group remove crew admin")

    def fill(self) -> None:
        megabyte = os.urandom(1 << 20)
        for number in range(2048):
            (self.mounts[USER] / f"file-{number}").write_bytes(megabyte)


def report(what: str, measure: Callable[[], float], rounds: int = ROUNDS) -> None:
    seconds = [measure() for _ in range(rounds)]
    row(what, statistics.median(seconds), max(seconds))


def measure_all(group: Group) -> None:
    report("From `close` until 1 MiB is read whole in another mount", group.until_seen, 4 * ROUNDS)
    report("A write and `fsync` just after another mount's", group.handover, 4 * ROUNDS)
    report("The same, with that mount frozen", group.after_freezing, 3)
    report("`group remove`, in an empty group", group.removal)
    group.fill()
    report("`group remove`, with 2 GiB in it", group.removal)
    report("`vault rekey` of those 2 GiB", lambda: group.trial.run(USER, "strongroom vault rekey crew"), 1)


if __name__ == "__main__":
    with running() as started, heading("Groups", "Wait", "Median, s", "Worst, s"):
        measure_all(Group(started))
