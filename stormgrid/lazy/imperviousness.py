"""Imperviousness per pixel, on xarray cubes."""

from collections.abc import Callable
from typing import Any

import dask

from stormgrid.config.loader import validate
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimator
from stormgrid.lazy.bands import LazyCube
from stormgrid.stages.land_use.imperviousness import Fitting, ImperviousnessConfig


def plan_imperviousness(given: Any, cube: LazyCube) -> Callable[[], ImperviousnessEstimator | None]:
    """The checks are made now, and the imagery is read when the result is called."""
    config = validate({"imperviousness": given}, ImperviousnessConfig, "train")
    if config.wanted_method is None:
        return lambda: None
    fitting = Fitting.of(config, cube.contents, cube.grid)

    def fit() -> ImperviousnessEstimator:
        squares = fitting.sample.squares
        parts = ({n: cube.bands[n][:, *s.window] for n in fitting.bands} for s in squares)
        read = zip(squares, dask.compute(*parts), strict=True)
        picked = [square.pick(bands, fitting.bands) for square, bands in read]
        return fitting.fit(fitting.joined(picked))

    return fit
