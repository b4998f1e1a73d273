"""Rules on xarray objects."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from stormgrid.config.loader import validate
from stormgrid.errors import InputError
from stormgrid.grid.coordinates import describe_extent
from stormgrid.io.tables.read import TableSource
from stormgrid.lazy.bands import LazyCube, open_layers
from stormgrid.lazy.maps import LandUse, LazyMap
from stormgrid.lazy.steps import lazy_steps
from stormgrid.loads.choices import CHOICES
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.join import Classes
from stormgrid.stages.land_use.crosswalk import WriteCodes, plan_crosswalk
from stormgrid.stages.land_use.map_origin import RAW_ESTIMATE, KeepEstimate
from stormgrid.stages.land_use.rules import ApplyRules, RulesConfig, warn_of_unread_layers


def apply_rules(
    land_use: LandUse,
    rules: Sequence[Mapping[str, Any]],
    coefficients: TableSource,
    *,
    classes: Classes | None = None,
    legend: str | None = None,
    nodata: float | None = None,
    cube: xr.Dataset | None = None,
    layers: Mapping[str, Any] | None = None,
    neighbour_rule: bool = False,
) -> xr.Dataset:
    """Correct land use with rules, lazily, after Stefanov et al. (2001).

    Parameters
    ----------
    land_use : Dataset, DataArray, str, Path or RunResult
        As for `estimate_loads`.
    rules : list of dict
        Each has the keys of a pipeline's `[[land_use.rules]]`: `then`, `when` and any `name`.
        Distances in conditions are in metres.
    coefficients : str, Path or DataFrame
        The table whose rows the rules may name.
    classes, legend, nodata
        As for `estimate_loads`. The result keeps the rows that `classes` gives.
    cube : xarray.Dataset, optional
        The imagery, on the same grid, for conditions on bands and indices.
    layers : dict, optional
        Other layers that conditions name, in the forms that `train` takes as `ancillary`.
    neighbour_rule : bool
        Afterwards, give an isolated pixel its neighbours' class (Abellera and Stenstrom 2005).

    Returns
    -------
    xarray.Dataset
        `land_use`, any `confidence`, and `rule`: the number of the rule that changed each pixel,
        or 0.

    Examples
    --------
    >>> import stormgrid
    >>> shore = {"then": 41, "when": ["class is 82", "distance to 11 < 60"]}
    >>> ruled = stormgrid.apply_rules("out", [shore], "nlcd")
    >>> list(ruled.data_vars)
    ['land_use', 'confidence', 'rule']
    """
    keys = {"rules": rules, "neighbour_rule": neighbour_rule}
    config, table = validate(keys, RulesConfig, "apply_rules"), load_coefficients(coefficients)
    given = LazyMap.of(land_use, table, classes, nodata, legend)
    crosswalk = plan_crosswalk(given.classes, table, classes, rules=config.rules, legend=legend)
    imagery = None if cube is None else _on_the_same_grid(cube, given)
    opened = open_layers(layers, given.grid)
    step = ApplyRules.of(
        config,
        crosswalk,
        grid=given.grid,
        layers=opened,
        cube=imagery.contents if imagery else None,
        has_confidence=given.reader.has_confidence,
    )
    warn_of_unread_layers(opened, set(step.layers))
    bands = imagery.arrays(step.bands) if imagery else {}
    arrays = given.arrays | {
        name: band.rechunk((-1, *given.chunks)) for name, band in bands.items()
    }
    steps = [*given.steps(crosswalk), step, WriteCodes(crosswalk.legend, crosswalk.variable)]
    ruled = lazy_steps(steps, given.grid, given.chunks, arrays, given.attributes)
    origin = given.origin
    if (paving := given.paving()) is not None:
        layer = ruled["land_use"].dims, paving.data, paving.attrs
        ruled[RAW_ESTIMATE if origin.estimate else "impervious"] = layer
    if origin.estimate:
        ruled.attrs |= KeepEstimate(origin.estimate).attributes
    if origin.choices:
        ruled.attrs[CHOICES] = json.dumps(origin.choices)
    return ruled


def _on_the_same_grid(cube: xr.Dataset, land_use: LazyMap) -> LazyCube:
    imagery = LazyCube.of(cube)
    if imagery.grid != land_use.grid:
        raise InputError(
            f"The cube ({describe_extent(imagery.grid)}) is not on the grid of the land use "
            f"({describe_extent(land_use.grid)}). Give the cube that was classified."
        )
    return imagery
