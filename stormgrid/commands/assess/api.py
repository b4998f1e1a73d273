"""A map's accuracy, from reference data or from an error matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.accuracy.areas import adjusted_areas
from stormgrid.accuracy.matrix import describe_matrix, describe_totals
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.accuracy.weights import weighted_agreement
from stormgrid.commands.assess.reference import LandUseMap
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.storage.files import replacing
from stormgrid.io.tables.write import csv_bytes
from stormgrid.io.vectors import attribute_names, is_vector, read_vector
from stormgrid.landuse.labels import open_labels
from stormgrid.landuse.legend import Label, Legend
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.crosswalk import make_crosswalk
from stormgrid.stages.open_run import open_land_use

_DESIGN = "stratified random"
_NOT_RANDOM = (
    "The areas and their intervals hold only if the reference is a random sample within each "
    "mapped class. Polygons, other maps and training labels are not. `--sample N` draws one."
)


@dataclass(frozen=True)
class LoadWeights:
    """Where each class's load comes from, for load-weighted accuracy."""

    coefficients: str | None = None
    loads: str | None = None  # "0,0.71,4.82", in the order of the classes

    def apply(
        self, matrix: np.ndarray, labels: Sequence[Label], names: Sequence[str] | None = None
    ) -> dict[str, Any]:
        by_pollutant = {"load": _numbers(self.loads, "--loads", labels)} if self.loads else {}
        if self.coefficients:
            table = load_coefficients(self.coefficients)
            join = make_crosswalk(Legend(tuple(labels)), table, None, names)
            unit_loads = join.per_class(table.concentration_mg_l * table.runoff_coefficient)[:, :-1]
            by_pollutant |= {
                p: v
                for p, v in zip(table.pollutants, unit_loads, strict=True)
                if np.isfinite(v).all()
            }
        weighted = {name: weighted_agreement(matrix, loads) for name, loads in by_pollutant.items()}
        return {"load_weighted": weighted} if weighted else {}


def _numbers(text: str, flag: str, labels: Sequence[Label]) -> np.ndarray:
    values = pd.to_numeric(np.array(text.split(",")), errors="coerce").astype(float)
    if len(values) != len(labels) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"{flag} is {text!r}. Give a number of 0 or more for each of "
            f"{listing(labels)}, with commas between."
        )
    return values


def _areas(
    matrix: np.ndarray, mapped_area: np.ndarray, unit: str, is_random: bool
) -> dict[str, Any]:
    areas = adjusted_areas(matrix, mapped_area) if mapped_area.any() else None
    if areas is None:
        warn(
            "A mapped class has under two reference points, so areas cannot be adjusted. Add some."
        )
    return {"areas": areas and areas | {"unit": unit, "caveat": None if is_random else _NOT_RANDOM}}


def assess_matrix(path: str, weighting: LoadWeights, areas_ha: str | None) -> dict[str, Any]:
    given = read_matrix(str(path))
    if given.is_totals:
        if areas_ha or weighting != LoadWeights():
            raise InputError(f"{path} holds only totals. Weights and areas need the whole matrix.")
        correct, mapped, reference = given.counts
        return describe_totals(correct, mapped, reference, given.labels)
    matrix = given.counts if (given.counts % 1).any() else given.counts.astype(np.int64)
    figures = describe_matrix(matrix, given.labels) | weighting.apply(matrix, given.labels)
    if areas_ha:
        return figures | _areas(matrix, _numbers(areas_ha, "--areas", given.labels), "ha", False)
    return (
        figures
        if given.mapped_area is None
        else figures | _areas(matrix, given.mapped_area, given.area_unit, False)
    )


def open_map(path: str, nodata: float | None) -> LandUseMap:
    source, names, _ = open_land_use(path, () if nodata is None else (nodata,))
    return LandUseMap(source, names)


def assess_map(
    mapped: LandUseMap,
    reference: str,
    column: str | None,
    layer: str | None,
    weighting: LoadWeights,
) -> dict[str, Any]:
    is_random = False
    if is_vector(reference):
        frame = read_vector(reference, "reference", layer)
        if {"stratum", "design", "reference"} <= set(attribute_names(frame)):
            column = column or "reference"
            # The points are a random sample of the map that they were drawn from, and of no other.
            strata, _ = mapped.against(open_labels(frame, "stratum"))
            is_random = strata.trace() == len(frame) and bool(
                frame["reference"].replace("", None).notna().all()
            )
    matrix, labels = mapped.against(open_labels(reference, column, layer, mapped.source.nodata))
    n_extra = len(labels) - len(mapped.classes)
    names = [mapped.names.get(label, "") for label in mapped.classes] + [""] * n_extra
    areas = _areas(matrix, np.pad(mapped.areas_ha(), (0, n_extra)), "ha", is_random)
    return describe_matrix(matrix, labels) | weighting.apply(matrix, labels, names) | areas


def write_sample(mapped: LandUseMap, n_points: int, seed: int, out: Path) -> dict[str, Any]:
    if out.suffix.lower() not in (".gpkg", ".csv", ".geojson"):
        raise InputError(f"--out is {out}. Give a .gpkg, .geojson or .csv file.")
    if out.exists():
        raise InputError(
            f"{out} exists, and may hold your labels. Move it, or choose another `--out`."
        )
    points = mapped.stratified_points(n_points, seed).assign(reference="", design=_DESIGN)
    points.insert(0, "point", range(1, len(points) + 1))
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as draft:
        if out.suffix.lower() == ".csv":
            places = (
                points.to_crs(4326).get_coordinates().set_axis(["longitude", "latitude"], axis=1)
            )
            draft.write_bytes(csv_bytes(places.join(points.drop(columns="geometry"))))
        else:
            points.to_file(draft)
    strata = {
        str(label): int(count)
        for label, count in points["stratum"].value_counts(sort=False).sort_index().items()
    }
    return {"output": str(out), "points": len(points), "strata": strata}
