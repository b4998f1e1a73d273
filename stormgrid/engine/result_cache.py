"""Small results, such as a trained model, kept in the output folder for the next run."""

import json
from collections.abc import Callable
from typing import Any

from stormgrid.engine.output_folder import OutputFolder
from stormgrid.errors import recording_warnings, warn
from stormgrid.io.zarr.checksums import WORK


def recall(folder: OutputFolder, name: str) -> dict[str, Any]:
    """What `remember` kept under this name; empty if that is gone or damaged."""
    return dict(json.loads(folder.read(f"{WORK}/{name}") or b"{}"))


def remember(folder: OutputFolder, name: str, data: dict[str, Any]) -> None:
    folder.overwrite(f"{WORK}/{name}", json.dumps(data).encode())


def is_cached(folder: OutputFolder, name: str, key: str) -> bool:
    return recall(folder, name).get("key") == key


def cached(folder: OutputFolder, name: str, key: str, compute: Callable[[], Any]) -> Any:
    """The plain data that `compute` returns, with its warnings. A rerun does not call it again."""
    if (kept := recall(folder, name)).get("key") != key:
        with recording_warnings(quietly=True) as warnings:
            kept = {"key": key, "warnings": warnings, "result": compute()}
        kept = json.loads(json.dumps(kept))  # so that a first run sees just what a rerun will
        remember(folder, name, kept)
    for message in kept["warnings"]:
        warn(message)
    return kept["result"]
