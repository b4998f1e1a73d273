"""Stormwater pollutant loads from Landsat, per pixel and per watershed."""

from importlib import import_module
from typing import TYPE_CHECKING

from stormgrid._version import __version__ as __version__
from stormgrid.errors import InputError, StormgridError, StormgridWarning

if TYPE_CHECKING:
    from stormgrid.bayes.classifier import BayesNetClassifier
    from stormgrid.catalog.search import search
    from stormgrid.commands.assess.api import assess
    from stormgrid.commands.compare.api import compare
    from stormgrid.commands.export.api import export
    from stormgrid.commands.history.api import history
    from stormgrid.commands.impervious.api import map_impervious
    from stormgrid.commands.run.api import run
    from stormgrid.commands.water.api import map_water
    from stormgrid.engine.run_record import RunResult
    from stormgrid.landuse.model import Model, load_model
    from stormgrid.lazy.cube import load_cube
    from stormgrid.lazy.land_use import classify, train
    from stormgrid.lazy.loads import estimate_loads
    from stormgrid.lazy.priorities import plan_treatment
    from stormgrid.lazy.routing import route_loads
    from stormgrid.lazy.rules import apply_rules
    from stormgrid.lazy.totals import watershed_totals

__all__ = [
    "BayesNetClassifier",
    "InputError",
    "Model",
    "RunResult",
    "StormgridError",
    "StormgridWarning",
    "apply_rules",
    "assess",
    "classify",
    "compare",
    "estimate_loads",
    "export",
    "history",
    "load_cube",
    "load_model",
    "map_impervious",
    "map_water",
    "plan_treatment",
    "route_loads",
    "run",
    "search",
    "train",
    "watershed_totals",
]

# Imported on first use, so that `--help` and workers pay only for what they need.
_HOMES = {
    "BayesNetClassifier": "bayes.classifier",
    "Model": "landuse.model",
    "RunResult": "engine.run_record",
    "apply_rules": "lazy.rules",
    "assess": "commands.assess.api",
    "classify": "lazy.land_use",
    "compare": "commands.compare.api",
    "estimate_loads": "lazy.loads",
    "export": "commands.export.api",
    "history": "commands.history.api",
    "load_cube": "lazy.cube",
    "load_model": "landuse.model",
    "map_impervious": "commands.impervious.api",
    "map_water": "commands.water.api",
    "plan_treatment": "lazy.priorities",
    "route_loads": "lazy.routing",
    "run": "commands.run.api",
    "search": "catalog.search",
    "train": "lazy.land_use",
    "watershed_totals": "lazy.totals",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'stormgrid' has no attribute {name!r}")
    return getattr(import_module(f"stormgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
