"""What Cargo knows of the checkout."""

import json
import os
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
NOTICES = ("licen", "copying", "copyright", "notice", "unlicense")


def output(*command: str | Path) -> str:
    return subprocess.check_output(command, cwd=CHECKOUT, text=True).strip()


class Workspace:
    def __init__(self) -> None:
        cargo = os.environ.get("CARGO", "cargo")
        host = next(line.split()[1] for line in output(cargo, "-vV").splitlines() if line.startswith("host:"))
        metadata = json.loads(output(cargo, "metadata", "--locked", "--format-version=1", f"--filter-platform={host}"))
        self.crates: dict[str, Any] = {crate["id"]: crate for crate in metadata["packages"]}
        self.edges: dict[str, Any] = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
        self.members: list[str] = metadata["workspace_members"]
        self.version: str = self.crates[self.members[0]]["version"]

    def crates_in(self, programs: Iterable[str]) -> list[Any]:
        """Other people's crates that the programs may link."""

        def builds_one(member: str) -> bool:
            return any("bin" in target["kind"] and target["name"] in programs for target in self.crates[member]["targets"])

        waiting, seen = list(filter(builds_one, self.members)), set()
        while waiting:
            if (crate := waiting.pop()) not in seen:
                seen.add(crate)
                waiting += [edge["pkg"] for edge in self.edges[crate] if any(not k["kind"] for k in edge["dep_kinds"])]
        return [self.crates[crate] for crate in sorted(seen.difference(self.members))]

    def notices(self, programs: Iterable[str]) -> str:
        """Their licences, with each text once."""
        index, users = [], defaultdict(list)
        for crate in self.crates_in(programs):
            name, folder = f"{crate['name']} {crate['version']}", Path(crate["manifest_path"]).parent
            index.append(f"{name}: {crate['license']}")
            # A crate keeps the licence of the C library that it bundles one folder down.
            for file in sorted([*folder.glob("*"), *folder.glob("*/*")]):
                if file.name.lower().startswith(NOTICES) and file.is_file() and file.suffix != ".rs":
                    users[file.read_text(errors="replace").strip()].append(name)
        texts = (f"==== {', '.join(names)}\n\n{text}" for text, names in users.items())
        return "\n\n".join(["The programs link these crates.", "\n".join(index), *texts]) + "\n"
