#!/usr/bin/env python3
"""Times administration on a site of 50,000 accounts, and how soon a mount is cut off."""

import json
import os
import sqlite3
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import closing

from app import App
from trial import Trial, heading, row, running

ACCOUNTS = 50_000
CHANGED = 3_000
ROUNDS = 5
# What each shows, its address, and words that it must have.
PAGES = [
    ("what waits", "", "What waits for you"),
    ("accounts", "accounts", "p00001"),
    ("accounts by a part of the name", "accounts?find=4999", "p49999"),
    ("accounts sorted, far into the list", "accounts?sort=-name&skip=40000", "p09990"),
    ("one account", "account?name=p49999", "others"),
    ("teams", "teams", "cohort"),
    ("a team of 47,000", "team?name=others", "p03001"),
    ("why she cannot open it", "why?account=p49999&action=vault.read&object=researcher1/home", "p49999 may not"),
    ("projects", "projects", "study"),
    ("one project", "project?name=study", "researcher1"),
    ("certifications", "certifications", "privacy-training"),
    # The list may be empty, and only one that was fetched has a pager.
    ("vaults", "vaults", 'aria-label="Pages"'),
]


class Site:
    def __init__(self, trial: Trial) -> None:
        self.trial, self.folder, self.control, self.run = trial, trial.folder, trial.control, trial.run

    def admin(self, line: str, lines: int | None = None) -> float:
        return self.run("admin", f"strongroom-admin {line}", lines)

    def populate(self) -> None:
        """Copies researcher2's record, since registering is limited to 60 a minute."""
        self.admin("team create cohort")
        self.admin("team create others")
        self.control("down")
        with closing(sqlite3.connect(self.folder / "server/registry.db")) as db, db:
            model = json.loads(db.execute("SELECT record FROM directory WHERE name = 'researcher2'").fetchone()[0])
            for number in range(ACCOUNTS):
                record = model | {"teams": ["cohort" if number < CHANGED else "others"]}
                db.execute("INSERT INTO directory VALUES ('account', ?, ?)", (f"p{number:05}", json.dumps(record)))
        self.control("up")

    def cut_off(self) -> float:
        """Seconds from the start of the command until a page that the kernel has cached fails."""
        self.admin("user activate researcher1")
        self.control("up")
        with open(self.folder / "mnt/researcher1/data", "w+b", buffering=0) as file:
            file.write(b"data")
            os.fsync(file.fileno())
            os.pread(file.fileno(), 4, 0)
            began = time.perf_counter()
            self.admin("user deactivate researcher1 --reason benchmark")
            try:
                while time.perf_counter() - began < 60:
                    os.pread(file.fileno(), 4, 0)
                    time.sleep(0.002)
            except OSError:
                seconds = time.perf_counter() - began
            else:
                sys.exit("the mount was not cut off")
        while (self.folder / "run/mount-researcher1.pid").exists():
            time.sleep(0.05)
        return seconds


def report(what: str, measure: Callable[[int], float], pause: float = 1) -> None:
    seconds = []
    for number in range(ROUNDS):
        seconds.append(measure(number))
        # The audit service takes a change's records meanwhile.
        time.sleep(pause)
    row(what, f"{statistics.median(seconds) * 1000:,.0f}", f"{max(seconds) * 1000:,.0f}")


def measure_all(site: Site) -> None:
    site.populate()
    site.run("admin", "strongroom login")
    roster = site.folder / "roster.csv"

    def import_roster(number: int) -> float:
        change = "revoke" if number % 2 == 0 else "grant"
        roster.write_text(f"account,{change}\n" + "".join(f"p{n:05},vault.tag\n" for n in range(CHANGED)))
        return site.admin(f"user import {roster}", CHANGED)

    def set_roles(number: int) -> float:
        return site.admin(f"user role --where team=cohort {'user' if number % 2 else 'sub-admin'}", CHANGED)

    cohort = "user list --where team=cohort --where state=active --sort=-name"
    report("List 100 by a pattern", lambda _: site.admin("user list --where name=p499*", 101))
    report("List 3,000 by team and state, sorted", lambda _: site.admin(cohort, CHANGED + 1))
    report("Export all as CSV", lambda _: site.admin("user list --csv --where name=p*", ACCOUNTS + 1))
    app = App(site.trial, "admin")
    for what, page, words in PAGES:
        report(f"The app's page of {what}", lambda _: app.load(page, words), 0)
    report("Change the role of 3,000, by a filter", set_roles)
    report("Change a permission of 3,000, by a roster", import_roster)
    report("Deactivate, until a cached page fails", lambda _: site.cut_off())


if __name__ == "__main__":
    with running() as started, heading("Administration", "Work", "Median, ms", "Worst, ms"):
        measure_all(Site(started))
