"""What `water` learns from the pixels: its date, its threshold and its classes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import shapely

from stormgrid.catalog.scenes import Scene
from stormgrid.cube.composite import Composite
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, warn
from stormgrid.grid.shapes import outline
from stormgrid.grid.windows import Window, box_of, chunk_windows, whole
from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.stages.water.config import WaterConfig
from stormgrid.water.finding import EDGES, INDEX, Finder, index_threshold
from stormgrid.water.sampling import CANDIDATES, Candidates, DrawCandidates, Survey, biased_sample

_DAYS_READ, _CHUNKS_READ = 12, 16
_FEWEST_PIXELS = 50


def learn_water(
    config: WaterConfig, finder: Finder, days: list[date], windows: list[Window], workers: Workers
) -> dict[str, Any]:
    """Learn the classes, as plain data, from the clearest of `days` or else from a composite."""
    day = clearest_day(finder, days, workers) if days else None
    finder = replace(finder, composite=on_day(finder.composite, day)) if day else finder
    surveyed = workers.each("Finding water", Survey(finder), windows)
    n_clear, counts = map(np.array, zip(*surveyed, strict=True))
    if finder.source == INDEX and config.threshold is None:
        finder = replace(finder, threshold=index_threshold(counts.sum(axis=0)))
    lowest = (
        -1 if finder.source != INDEX else np.inf if finder.threshold is None else finder.threshold
    )
    n_water = counts[:, EDGES[1:] > lowest].sum(axis=1)
    wet = [window for window, count in zip(windows, n_water, strict=True) if count]
    if not wet:
        _check_enough(0, finder, config.k)
    draw = DrawCandidates(finder, CANDIDATES / n_water.sum())
    candidates, used = Candidates.joined(workers.each("Sampling water", draw, wet))
    _check_enough(len(candidates.random_keys), finder, config.k)
    coverage = float(n_clear.sum() / sum(finder.area.holds(w).sum() for w in windows))
    if coverage < LOW_COVERAGE:
        warn(
            f"The scenes of {finder.composite.when} show only {coverage:.0%} of the "
            "area. Water elsewhere is missing."
        )
    classes = config.clustering(biased_sample(candidates, config.samples))
    return {
        "day": day and day.isoformat(),
        "threshold": finder.threshold,
        "coverage": coverage,
        "used": used.tolist(),
        "classes": classes.to_lists(),
    }


def _check_enough(n_pixels: int, finder: Finder, k: int) -> None:
    how = {"qa": "the QA band", "index": "the water index", "polygons": "the polygons"}
    where = f"by {how[finder.source]} in the clear parts of the scenes of {finder.composite.when}"
    fix = "Check the area and the dates, or give `polygons` or an index `threshold` under [water]."
    if not n_pixels:
        raise InputError(f"No water was found {where}. {fix}")
    if n_pixels < (fewest := max(_FEWEST_PIXELS, 2 * k)):
        raise InputError(
            f"Too few water pixels were found {where}: {n_pixels}, "
            f"and clustering needs {fewest}. {fix}"
        )


@dataclass(frozen=True)
class _ClearPixels:
    """Counts the clear pixels of one day in one window, inside any polygons."""

    finder: Finder

    def __call__(self, job: tuple[date, Window]) -> int:
        (day, window), everything = job, self.finder.composite
        band = next(iter(everything.encodings))
        one = replace(on_day(everything, day), encodings={band: everything.encodings[band]})
        finder = replace(self.finder, composite=one)
        spectra = finder.spectra(window)
        return int(
            (finder.is_water(window, spectra) if finder.polygons else np.isfinite(spectra)).sum()
        )


def on_day(composite: Composite, day: date) -> Composite:
    return composite.only(lambda scene: scene.day == day)


def clearest_day(finder: Finder, days: list[date], workers: Workers) -> date:
    """Find the day that shows most of the area, by reading the likeliest days' masks.

    A scene's stated cloud says little about one lake.
    """
    grid, by_day = finder.composite.grid, defaultdict[date, list[Scene]](list)
    for scene in finder.composite.scenes:
        by_day[scene.day].append(scene)

    def promise(day: date) -> float:
        shown = (
            shapely.intersection(outline(s.grid, grid), box_of(whole(grid))) for s in by_day[day]
        )
        clear = (1 - (scene.cloud_cover or 0) / 100 for scene in by_day[day])
        return float(np.nansum(shapely.area(list(shown)) * list(clear)))

    days = sorted(days, key=lambda day: (promise(day), day), reverse=True)[:_DAYS_READ]
    if len(days) == 1:
        return days[0]
    windows = [w for w in chunk_windows(grid, 512, 512) if finder.area.reaches(w)]
    if finder.polygons:
        windows = [w for w in windows if finder.polygons.reaches(grid, w)]
    jobs = [(day, w) for day in days for w in windows[:: 1 + len(windows) // _CHUNKS_READ]]
    counts = workers.each("Finding the clearest date", _ClearPixels(finder), jobs)
    return days[int(np.reshape(counts, (len(days), -1)).sum(axis=1).argmax())]
