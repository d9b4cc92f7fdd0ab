"""A trial site for a benchmark, and the processes in it."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

USER = "researcher1"


class Trial:
    def __init__(self, program: str, scratch: Path) -> None:
        self.program, self.scratch, self.folder = program, scratch, scratch / "trial"
        self.mounted: dict[Path, str] = {}

    def control(self, verb: str) -> None:
        subprocess.run([self.program, verb, self.folder], check=True, stdout=subprocess.DEVNULL)

    def run(self, account: str, line: str, lines: int | None = None) -> float:
        """Runs a command, checks how many lines it printed, and returns its seconds."""
        command = [self.program, "as", str(self.folder), account, "--", *line.split()]
        began = time.perf_counter()
        ended = subprocess.run(command, capture_output=True, text=True)
        seconds, printed = time.perf_counter() - began, len(ended.stdout.splitlines())
        if ended.returncode or lines not in (None, printed):
            sys.exit(f"{line} printed {printed} lines and ended with {ended.returncode}: {ended.stderr}")
        return seconds

    def place(self, vault: str, account: str = USER) -> Path:
        return self.scratch / f"{account}-{vault}"

    def mount(self, vault: str, account: str = USER) -> float:
        place = self.place(vault, account)
        place.mkdir(exist_ok=True)
        seconds = self.run(account, f"strongroom mount {vault} {place} --pid-file {place}.pid")
        self.mounted[place] = account
        return seconds

    def unmount(self, place: Path) -> None:
        self.run(self.mounted.pop(place), f"strongroom unmount {place}")

    def remount(self, vault: str) -> float:
        self.unmount(self.place(vault))
        return self.mount(vault)

    def new_vault(self, vault: str) -> Path:
        self.run(USER, f"strongroom vault create {vault}")
        self.mount(vault)
        return self.place(vault)

    def new_group(self, group: str, writer: str) -> None:
        self.run(USER, f"strongroom group create {group}")
        self.run(USER, f"strongroom group add {group} {writer} --write")
        self.mount(group)
        self.mount(group, writer)

    def pid(self, vault: str) -> int:
        return int(Path(f"{self.place(vault)}.pid").read_text())

    def memory(self, vault: str, field: str) -> float:
        return memory(self.pid(vault), field)

    def cpu_seconds(self, vault: str) -> float:
        fields = Path(f"/proc/{self.pid(vault)}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(pid: int, field: str) -> float:
    """MiB: `VmRSS` is a process's memory now, and `VmHWM` its peak."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def ticks() -> tuple[int, int]:
    """The machine's CPU time so far, and the part that a hypervisor gave to others."""
    fields = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(fields), fields[7]


@contextmanager
def heading(title: str, *columns: str) -> Iterator[None]:
    """Starts a table, and says afterwards how quiet the machine was."""
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
    (total, stolen) = ticks()
    yield
    now = ticks()
    print(f"\nThe hypervisor took {(now[1] - stolen) / (now[0] - total):.0%} of the CPU time.", flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True)


@contextmanager
def running() -> Iterator[Trial]:
    """A new site under TMPDIR, of the strongroom-trial that is the script's first argument."""
    if len(sys.argv) < 2:
        sys.exit(f"Usage: {sys.argv[0]} PATH/TO/strongroom-trial [PART...]")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    # The stack runs every step of the tidying, even after one that fails.
    with ExitStack() as tidying:
        trial = Trial(os.path.abspath(sys.argv[1]), Path(tidying.enter_context(tempfile.TemporaryDirectory())))
        tidying.callback(trial.control, "down")
        trial.control("up")
        try:
            yield trial
        finally:
            for place, account in trial.mounted.items():
                tidying.callback(trial.run, account, f"strongroom unmount --force {place}")


def is_wanted(part: str) -> bool:
    return part in sys.argv[2:] or not sys.argv[2:]
