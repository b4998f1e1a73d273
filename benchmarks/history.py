"""What a year of history costs, at ten years and at forty."""

import json
import tempfile
import warnings
from pathlib import Path

from harness import measure
from series import make_series

RUN = "import json, sys, stormgrid; stormgrid.history(json.loads(sys.argv[1]), progress=False)"


def cost(pipeline, first, folder):
    own = pipeline | {"history": {"years": f"{first}/2024"}, "output": {"path": folder}}
    seconds, peak_gb, _ = measure("-c", RUN, json.dumps(own, default=str), with_memory=True)
    return seconds / (2025 - first), peak_gb


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        pipeline = make_series(scratch, list(range(1985, 2025)), 2020).pipeline
        cost(pipeline, 2019, scratch / "warm")  # so that no kernel is compiled on the clock
        (ten, of_ten), (forty, of_forty) = (
            cost(pipeline, y, scratch / str(y)) for y in (2015, 1985)
        )
    print(f"10 years: {ten:.2f} s a year, {of_ten:.2f} GB")
    print(f"40 years: {forty:.2f} s a year, {of_forty:.2f} GB")
    verdict = "met" if forty <= 1.2 * ten else "MISSED"
    print(f"{forty / ten:.2f} times as much a year (target 1.2: {verdict})")
