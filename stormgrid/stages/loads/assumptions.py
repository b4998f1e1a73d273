"""The rainfall, soils, runoff method and coefficients that a run really used."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stormgrid.loads import runoff as methods
from stormgrid.loads.model import LoadModel
from stormgrid.loads.totals import Totals
from stormgrid.loads.units import concentration_unit
from stormgrid.report.numbers import figure, percent, rounded, spaced
from stormgrid.report.page import Page, PageTable, amount, class_names, runoff_mm, scaled

_SOILS = "ABCD"
_SOIL_GROUPS = "Soil groups run from A, which soaks up rain fastest, to D, which sheds the most."
_FORMULAS = {
    methods.TABLE: "Each land use sheds a fixed share of the rain, given below.",
    methods.IMPERVIOUS: "10% of the rain runs off, plus 0.7 times the paved share (Park 2004).",
    methods.MORGAN: "The share of the rain that runs off rises from 20% on unpaved ground to 35% "
    "on half-paved ground and 85% on paving (Morgan's relation, in Park 2004).",
    methods.SIMPLE: "5% of the rain runs off, plus 0.9 times the paved share (Schueler's Simple "
    "Method). Over a year, nine storms in ten are taken to make runoff.",
    methods.CURVE_NUMBER: "Curve numbers (USDA 1986). A curve number rates a land use on a soil "
    "from 0 to 100, and the higher it is, the more of a storm runs off.",
}


def file_name(given: Any) -> str:
    """Name an input without its folder, or the query of its address."""
    if isinstance(given, Mapping):
        return file_name(given.get("collection") or given.get("path") or given.get("catalog"))
    if not isinstance(given, str):
        return "the layer given"
    return given.partition("?")[0].replace("\\", "/").rstrip("/").rpartition("/")[2]


def assumptions(page: Page, model: LoadModel) -> dict[str, str]:
    keys = page.record["settings"]["loads"]
    stated = {
        "Rainfall": _rainfall(page, model, keys),
        "Soils": _soils(model, keys),
        "Runoff": _runoff(model),
        "Paving": _paving(model, keys),
        "Concentrations": f"From the table {file_name(model.crosswalk.table.name)}"
        + (", then adjusted to your own samples." if model.local_factors else "."),
    }
    if model.retention:
        reach = amount(keys["retention_radius_m"], page.units.length)
        stated["Runoff"] += f" It is then adjusted for how much the land within {reach} soaks up."
    if model.is_weighted:
        stated["Runoff"] += " A pixel mixes the land uses by how likely each is."
    return {name: text for name, text in stated.items() if text}


def _rainfall(page: Page, model: LoadModel, keys: Mapping[str, Any]) -> str:
    record = page.record
    depth = f"{amount(record['mean_rainfall_mm'], page.units.depth, figure)} {record['period']}"
    if isinstance(model.inputs["rainfall_mm"].source, float):
        return f"{depth}, the same everywhere."
    source = file_name(keys["storm_mm" if model.runoff.per_storm else "rainfall_mm"])
    dates = f", for {record['rainfall_dates']}" if "rainfall_dates" in record else ""
    return f"{depth} on average, varying by place as in {source}{dates}."


def _one_soil(model: LoadModel) -> str | None:
    soil = model.inputs.get("soil_group")
    return _SOILS[int(soil.source) - 1] if soil and isinstance(soil.source, float) else None


def _soils(model: LoadModel, keys: Mapping[str, Any]) -> str:
    if not model.runoff.needs_soil:
        return "Not used for runoff: this method treats all soils alike."
    if group := _one_soil(model):
        return f"Group {group} everywhere. {_SOIL_GROUPS}"
    missing = keys["missing_soil_group"]
    filled = f" Ground with no group is taken as {missing}." if missing is not None else ""
    return (
        f"From {file_name(keys['soil_groups'])}. {_SOIL_GROUPS} Soils whose group depends on "
        f"drainage are taken as {keys['dual_groups']}.{filled}"
    )


def _formula(model: LoadModel, method: str) -> str:
    if method != methods.FITTED:
        return _FORMULAS[method]
    intercept, slope = model.crosswalk.table.runoff_line or (np.nan, np.nan)
    return (
        f"{percent(intercept)} of the rain runs off, plus {slope:.2f} times the paved share, "
        "as fitted to monitored sites."
    )


def _runoff(model: LoadModel) -> str:
    runoff = model.runoff
    text = _formula(model, runoff.method)
    if runoff.wet_days:
        text += f" The year's rain falls on {runoff.wet_days:g} days, in storms of varied size."
    elif runoff.rain_days:
        text += f" The year's rain falls in {runoff.rain_days:g} equal storms."
    if runoff.estimated_by and runoff.method_of_estimates != runoff.method:
        formula = _formula(model, runoff.method_of_estimates)
        text += f" Where paving was estimated from the imagery, this holds instead: {formula}"
    return text


def _paving(model: LoadModel, keys: Mapping[str, Any]) -> str:
    if model.runoff.is_measured and keys["impervious"] is None:
        return "Measured, as it came with the map."
    if model.runoff.is_measured:
        return f"Measured, from {file_name(keys['impervious'])}."
    if model.estimate:
        return "Estimated for each pixel from the imagery."
    is_known = np.isfinite(model.crosswalk.table.impervious).any()
    return "A typical share for each land use." if is_known else ""


def coefficients(page: Page, model: LoadModel, totals: Totals) -> PageTable:
    """The inputs of the method in use, the runoff that came of them, and the concentrations."""
    crosswalk, depth = model.crosswalk, page.units.depth
    table, names = crosswalk.table, class_names(crosswalk)

    def per_class(values: np.ndarray) -> list[float]:
        return list(crosswalk.per_class(values)[: len(names)])

    rows = list(map(spaced, crosswalk.row_names))
    columns = {"Land use": names} | ({} if rows == names else {"Treated as": rows})
    for heading, values, show in _runoff_inputs(model):
        columns[heading] = list(map(show, per_class(values)))
    own = totals.by_class().reindex(range(len(names)))
    columns[f"Resulting runoff, {depth.label}"] = [
        rounded(scaled(mm, depth)) for mm in runoff_mm(own["runoff_m3"], own["area_ha"])
    ]
    for name, values in zip(table.pollutants, table.stated_concentrations, strict=True):
        columns[f"{name}, {concentration_unit(name)}"] = list(map(figure, per_class(values)))
    return PageTable.of(columns)


def _runoff_inputs(model: LoadModel) -> list[tuple[str, np.ndarray, Any]]:
    runoff, table = model.runoff, model.crosswalk.table
    paved = [] if runoff.is_measured else [("Typical paved share", table.impervious, percent)]
    if runoff.method == methods.CURVE_NUMBER:
        heading, by_soil, show = "Curve number", table.curve_number, figure
    elif runoff.method == methods.TABLE:
        heading, by_soil, show = "Share of rain that runs off", table.runoff_by_soil, share_of_rain
    else:
        return list(paved)
    if by_soil is None:
        return [(heading, table.runoff_coefficient, show)]
    if not runoff.needs_soil:
        return [(heading, by_soil[:, 0], show)]
    groups = _one_soil(model) or _SOILS
    inputs = [(f"{heading}, soil {g}", by_soil[:, _SOILS.index(g)], show) for g in groups]
    return [*inputs, *(paved if runoff.wet_days else [])]


def share_of_rain(value: float | None) -> str:
    return percent(value, 1)
