#!/usr/bin/env python3
"""Measures the researchers' app with a large file and a large folder."""

import json
import os
import sys
import time

from app import App
from trial import USER, Trial, heading, row, running

FILE_BYTES = 5 << 30
# As upload.js sends them.
PIECE_BYTES = 8 << 20
ENTRIES = 100_000


def upload(app: App, piece: bytes) -> float:
    began = time.perf_counter()
    for offset in range(0, FILE_BYTES, PIECE_BYTES):
        file = {"kind": "file", "id": "1", "path": "scan", "size": FILE_BYTES, "modified": 0}
        listed = json.dumps([file | {"offset": offset, "length": PIECE_BYTES}])
        if failure := json.load(app.open("upload?vault=home", f"{listed}\n".encode() + piece))["failure"]:
            sys.exit(failure)
    return time.perf_counter() - began


def download(app: App, piece: bytes) -> float:
    began, answer = time.perf_counter(), app.open("download?vault=home&path=/scan")
    if any(answer.read(PIECE_BYTES) != piece for _ in range(0, FILE_BYTES, PIECE_BYTES)):
        sys.exit("the download differs from the upload")
    return time.perf_counter() - began


def measure_all(trial: Trial) -> None:
    crowded = trial.new_vault("crowded")
    for number in range(ENTRIES):
        (crowded / f"{number:06}.csv").touch()
    trial.unmount(crowded)
    app, piece = App(trial, USER), os.urandom(PIECE_BYTES)
    for what, work in {
        "Open a vault, and list the first 200 of 100,000 entries": lambda: app.load("files?vault=crowded", "of 100,000"),
        "List the last 200": lambda: app.load("files?vault=crowded&after=/099799.csv", "099999.csv"),
        "Search them by name": lambda: app.load("files?vault=crowded&find=099999", "1 name"),
        "Upload 5 GiB, until it is durable": lambda: upload(app, piece),
        "Download it": lambda: download(app, piece),
    }.items():
        seconds, most = app.watch(work)
        row(what, seconds, f"{most:.0f}")


if __name__ == "__main__":
    with running() as started, heading("The researchers' app", "Work", "Seconds", "Peak memory, MiB"):
        measure_all(started)
