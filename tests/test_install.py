"""The wheel works away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).resolve().parents[1]
SCRIPT = """
import sys, stormgrid
from stormgrid.catalog.profiles import find_profile
if __name__ == "__main__":
    result = stormgrid.run(sys.argv[1], workers=1)
    print(stormgrid.__file__, find_profile("earth-search").collections, result.record["complete"])
"""


def test_a_run_on_spawned_workers_from_a_path_with_spaces_and_accents(town):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(town.folder), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := town.folder / "mes modèles")
    (script := site / "job.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, script, town.map_pipeline()],
        cwd=town.folder,
        env=os.environ | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.stdout == f"{site}/stormgrid/__init__.py ('landsat-c2-l2',) True\n", done.stderr
