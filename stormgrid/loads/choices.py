"""The choices that loads were worked out with, beyond the table and the rain.

They travel with the loads as an attribute, so that later work can tell what it does otherwise.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stormgrid.loads.class_properties import CLASS_PROPERTIES, SCENARIO
from stormgrid.loads.local_factors import MONITORING
from stormgrid.loads.model import LoadModel
from stormgrid.loads.runoff import Runoff, usual_method
from stormgrid.loads.site.soils import SoilGroups

CHOICES = "load_choices"
PAVING, MEASURED, ESTIMATED = "impervious", "measured", "estimated"
_OF_THE_METHOD = ("runoff", "wet_days", "rain_days", "soil_groups")

Choices = dict[str, Any]  # by a pipeline's key. What was left at its default is absent


def choices_of(model: LoadModel) -> Choices:
    runoff, retention = model.runoff, model.retention
    usual = replace(runoff, method=usual_method(runoff.table, runoff.is_measured), is_chosen=False)
    choices = {
        PAVING: MEASURED if runoff.is_measured else runoff.estimated_by and ESTIMATED,
        "runoff": not runoff.wet_days and _methods(runoff) != _methods(usual) and runoff.method,
        "wet_days": runoff.wet_days and float(runoff.wet_days),
        "rain_days": runoff.rain_days and float(runoff.rain_days),
        "retention_radius_m": retention and float(retention.radius_m),
        "roads": retention and retention.roads is not None,
        "weighting": model.is_weighted,
        MONITORING: bool(model.local_factors),
    }
    given = model.inputs.get("soil_group") if runoff.needs_soil else None
    if given and isinstance(soils := given.quantity, SoilGroups):
        choices |= {"soil_groups": True, "dual_groups": soils.is_drained}
        choices["missing_soil_group"] = not math.isnan(soils.missing)
    return {key: value for key, value in choices.items() if value}


def choices_in(attributes: Mapping[Any, Any], settings: Mapping[str, Any]) -> Choices:
    """The choices of stored loads, with any scenario that was applied to them.

    Loads from before they were stored are judged by their other attributes, and by `settings`,
    which is their run's [loads] if that is at hand.
    """
    if CHOICES in attributes:
        choices = json.loads(attributes[CHOICES])
    else:
        classes = json.loads(attributes.get(CLASS_PROPERTIES, "{}"))
        is_measured = classes.get("runoff_is_measured") or settings.get("impervious")
        choices = {
            PAVING: ESTIMATED if "impervious_error" in classes else is_measured and MEASURED,
            **{k: settings.get(k) for k in ("runoff", "wet_days", "rain_days")},
            "retention_radius_m": settings.get("retention_radius_m"),
            "roads": bool(settings.get("roads")),
            "weighting": classes.get("is_weighted"),
            MONITORING: MONITORING in attributes,
        }
    choices.setdefault(SCENARIO, attributes.get(SCENARIO))
    return {key: value for key, value in choices.items() if value}


def left_out(earlier: Choices, model: LoadModel) -> list[str]:
    """The keys of earlier choices for which the model has no choice of its own."""
    own = {*choices_of(model), SCENARIO, *(_OF_THE_METHOD if model.runoff.is_chosen else ())}
    return [key for key in earlier if key not in own]


def differing(first: Choices, second: Choices) -> list[str]:
    """The keys in which two sets of loads differ. A scenario counts as a change of land."""
    return [key for key in first | second if key != SCENARIO and first.get(key) != second.get(key)]


def _methods(runoff: Runoff) -> set[str]:
    return {runoff.method, runoff.method_of_estimates if runoff.estimated_by else runoff.method}
