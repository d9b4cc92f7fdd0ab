"""Asks one of the apps for its pages, as a browser would."""

import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from http.client import HTTPResponse
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

from trial import Trial, memory


class App:
    def __init__(self, trial: Trial, account: str) -> None:
        address = subprocess.check_output([trial.program, "app", trial.folder, account], text=True).strip()
        self.pid = int((trial.folder / f"run/app-{account}.pid").read_text())
        self.browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
        with self.browser.open(address) as first:
            self.root = first.url.rpartition("/")[0]
        while b"Lock the app" not in self.open("").read():
            time.sleep(0.2)

    def open(self, page: str, body: bytes | None = None) -> HTTPResponse:
        headers = {"Origin": self.root.rpartition("/")[0], "Content-Type": "application/octet-stream"}
        answer: HTTPResponse = self.browser.open(Request(f"{self.root}/{page}", body, headers if body else {}))
        return answer

    def load(self, page: str, words: str) -> float:
        """Checks that a page has `words`, and returns its seconds."""
        began = time.perf_counter()
        text = self.open(page).read().decode()
        seconds = time.perf_counter() - began
        if words not in text:
            sys.exit(f"{page} does not show {words}: {text}")
        return seconds

    def watch(self, work: Callable[[], float]) -> tuple[float, float]:
        """What `work` returns, and the most MiB that the app was seen to hold. The kernel's peak is the passphrase's."""
        with ThreadPoolExecutor() as pool:
            working, most = pool.submit(work), 0.0
            while True:
                is_over = not wait([working], 0.01).not_done
                most = max(most, memory(self.pid, "VmRSS"))
                if is_over:
                    return working.result(), most
