"""The folder of a sweep, format version 1.

``sweep.json`` identifies the grid. Each run appends to a journal of its own, ``run-*.jsonl``: a
header line, then a line for each row. The line's end commits it, so a crash can leave at most a
torn last line, which readers pass over and which no later run appends to.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._files import atomic_file

FORMAT_VERSION = 1
MANIFEST = "sweep.json"
NOT_RUN = "not_run"

Row = dict[str, Any]


def _parse(text: bytes, place: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ValueError(f"{place} is damaged: it is not JSON. Restore or delete it") from None


def _check_version(record: Any, path: Path) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if version is None:
        raise ValueError(f"{path} has no format version, so jaxwowa did not write it")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this jaxwowa reads version "
            f"{FORMAT_VERSION}; upgrade jaxwowa"
        )


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the description of the sweep that ``folder`` holds."""
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a sweep: it has no {MANIFEST}")
    manifest = _parse(path.read_bytes(), str(path))
    _check_version(manifest, path)
    return manifest


def claim(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Make ``folder`` the home of this sweep, unless it holds another one or other files."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; a sweep needs a folder as its path")
    folder.mkdir(parents=True, exist_ok=True)
    # Listed first: another host may write the manifest, and then its journal, at any moment.
    names = [entry.name for entry in folder.iterdir() if not entry.name.startswith(".")]
    if names and not (folder / MANIFEST).exists():
        raise ValueError(f"{folder} holds other files ({names[0]}); give a new or empty folder")
    # A sweep that failed before its first row has nothing to mix with, and gives way.
    if not names or (names == [MANIFEST] and read_manifest(folder)["id"] != manifest["id"]):
        with atomic_file(folder / MANIFEST) as file:
            json.dump({"format_version": FORMAT_VERSION, **manifest}, file, indent=1)
            file.write("\n")
    stored = read_manifest(folder)
    if stored["id"] != manifest["id"]:
        changes = [
            f"{name} was {stored[part].get(name)} and is now {manifest[part].get(name)}"
            for part in ("axes", "options")
            for name in {**stored[part], **manifest[part]}
            if stored[part].get(name) != manifest[part].get(name)
        ]
        reason = "; ".join(changes) or "the rows, their order or the measures differ"
        raise ValueError(
            f"{folder} holds a different sweep: {reason}. Give a new folder, or the original grid "
            "and options"
        )


def append(folder: Path, run: Mapping[str, Any], rows: Sequence[Row]) -> None:
    """Add ``rows`` to this run's journal, and return once they are on disk."""
    path = folder / f"run-{run['run']}.jsonl"
    if not path.exists():
        with atomic_file(path) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, **run}) + "\n")
    lines = (
        json.dumps([row[name] for name in run["columns"]], separators=(",", ":")) for row in rows
    )
    with path.open("a", encoding="utf-8", newline="") as file:
        file.writelines(line + "\n" for line in lines)
        file.flush()
        os.fsync(file.fileno())


def read(folder: Path) -> tuple[dict[int, Row], list[dict[str, Any]]]:
    """Return the committed rows by index, each once, and the header of every run, oldest first."""
    identity = read_manifest(folder)["id"]
    rows: dict[int, Row] = {}
    runs = []
    for path in sorted(folder.glob("run-*.jsonl")):
        lines = path.read_bytes().split(b"\n")[:-1]
        if not lines:
            continue
        run = _parse(lines[0], f"line 1 of {path}")
        _check_version(run, path)
        if run["sweep"] != identity:
            raise ValueError(f"{path} belongs to a different sweep; move it out of the folder")
        runs.append(run)
        for number, line in enumerate(lines[1:], start=2):
            row = dict(zip(run["columns"], _parse(line, f"line {number} of {path}"), strict=True))
            if row["row"] not in rows or rows[row["row"]]["status"] == NOT_RUN:
                rows[row["row"]] = {**row, "run": run["run"]}
    return rows, runs
