"""Hydrologic soil groups, as 1 to 4 for A to D, from rasters, polygons or a SSURGO survey."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataSourceError

from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.io.layers.fills import is_among
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.members import all_members
from stormgrid.io.layers.open import read_shapes, value_column
from stormgrid.io.layers.polygons import PolygonRaster
from stormgrid.io.names import whole_if_possible
from stormgrid.io.scratch import current_scope
from stormgrid.io.storage.archives import zipped_layers
from stormgrid.io.storage.files import read_bytes
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url
from stormgrid.io.unpacking import local_copy
from stormgrid.io.vectors import attribute_names, find_column
from stormgrid.loads.site.quantity import Quantity

DUAL_CHOICES = ("undrained", "drained")
_LETTERS = "ABCD"
# By code, the group that it has when drained: 5 to 7 as in SSURGO's rasters, 11 to 14 as in HYSOGs.
_DUAL = {5: 1, 6: 2, 7: 3, 11: 1, 12: 2, 13: 3, 14: 4}
_FILLS = (15, 99, 127, 128, 254, 255, 999, 9_999, 32_767, 65_535)
_NO_GROUP = r"|-+|n/?a|nan|<?null>?|none|no ?data|not rated.*|unranked|unknown|w|water|urban.*|0"

_ROLE = "soil layer"
_USUAL_COLUMN = re.compile(r"hydgrp(dcd)?|hydrolgrp|hsg|hydro?_?(soil_?)?gr(ou)?p|soil_?group")
_MAP_UNITS = re.compile(r"soilmu_a_\w+\.shp$", re.IGNORECASE)
_GROUP_FIELD = 17  # of muaggatt.txt, which has no header. Its last is the map unit's key


@dataclass(frozen=True, kw_only=True)
class SoilGroups(Quantity):
    role: str = "soil group"
    rule: str = (
        "soil groups are 1 to 4 for A to D, and dual groups 5 to 7 or 11 to 14. "
        "Resample them by nearest neighbour."
    )
    highest: float = 4
    is_drained: bool = False
    missing: float = np.nan  # the group of land that has none
    own_codes: tuple[tuple[float, float], ...] = ()  # by the raster's class names

    def is_fill(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        is_own = is_among(stored, tuple(dict(self.own_codes)))
        return ((values <= 0) | is_among(stored, _FILLS)) & ~is_own

    def is_wrong(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values) & ~np.isin(values, list(self._groups))

    def finished(self, values: np.ndarray) -> np.ndarray:
        groups = np.full(values.shape, self.missing, np.float32)
        for code, group in self._groups.items():
            groups[values == code] = self.missing if np.isnan(group) else group
        return groups

    @property
    def _groups(self) -> dict[float, float]:
        usual: dict[float, float] = {1: 1, 2: 2, 3: 3, 4: 4}
        usual |= {code: drained if self.is_drained else 4 for code, drained in _DUAL.items()}
        return {own: usual.get(code, np.nan) for own, code in self.own_codes} or usual

    def warn_of_dual_groups(self, name: str, codes: set[float]) -> None:
        usual = {dict(self.own_codes).get(code, code) for code in codes} & _DUAL.keys()
        if usual and not self.is_drained:
            groups = ", ".join(sorted(f"{_LETTERS[_DUAL[int(code)] - 1]}/D" for code in usual))
            coding = " Its codes 5 to 7 are read as A/D, B/D and C/D." if min(usual) < 8 else ""
            warn(
                f"The soils in {name} include the dual groups {groups}, which count as D, as "
                f'undrained land does. For drained land, set `dual_groups = "drained"`.{coding}'
            )


def soil_groups(dual_groups: str, missing_soil_group: Any) -> SoilGroups:
    is_drained = check_choice(dual_groups, DUAL_CHOICES, "kind of `dual_groups`") == "drained"
    soils = SoilGroups(is_drained=is_drained)
    if missing_soil_group is None:
        return soils
    return replace(soils, missing=one_group(missing_soil_group, soils, "missing_soil_group"))


def code_of(text: Any) -> float | None:
    """Read "B", "C/D", "Group A" or a code. NaN is no group, and None is not understood."""
    text = "" if pd.isna(text) else str(whole_if_possible(text)).strip().lower()
    letters = re.fullmatch(r"(?:(?:hsg|group)[ _-]*)?([a-d])\s*(?:[/\\_-]?\s*(d))?(\W\W.*)?", text)
    if letters:
        return _LETTERS.index(letters[1].upper()) + (11 if letters[2] else 1)
    if re.fullmatch(_NO_GROUP, text):
        return np.nan
    return float(text) if re.fullmatch(r"-?\d{1,6}", text) else None


def one_group(given: Any, soils: SoilGroups, key: str) -> float:
    code = np.array([None if isinstance(given, bool) else code_of(given)], np.float32)
    if np.isnan(code[0]) or soils.is_wrong(code)[0]:
        raise InputError(f"{key} is {given!r}, but soil groups are 1 to 4, or A to D.")
    return float(soils.finished(code)[0])


def codes_of_column(column: pd.Series, subject: str) -> np.ndarray:
    codes = {value: code_of(value) for value in column.dropna().unique()}
    if unknown := [value for value, code in codes.items() if code is None]:
        raise InputError(
            f"{subject} holds {listing(unknown, most=4)} under {column.name!r}, but soil groups "
            "are A to D, or dual groups such as C/D. Name the right column with `column`."
        )
    return column.astype(object).map(codes).to_numpy(float, na_value=np.nan)


def with_class_names(soils: SoilGroups, names: Mapping[Any, str]) -> SoilGroups:
    """A raster that was made from polygons numbers the groups in any order, and names them."""
    codes = {code: code_of(name) for code, name in names.items() if not name.strip().isdigit()}
    if not any(code and code > 0 for code in codes.values()) or None in codes.values():
        return soils
    return replace(soils, own_codes=tuple((float(own), code or 0) for own, code in codes.items()))


def soil_polygons(layer: Layer) -> PolygonRaster:
    layer, groups = _survey_in_files(layer) or _survey_in_database(layer) or (layer, None)
    frame = read_shapes(layer, _ROLE)
    usual = [name for name in attribute_names(frame) if _USUAL_COLUMN.fullmatch(name.lower())]
    if groups is not None and not usual:
        column = find_column(frame, "mukey", _ROLE).astype(str).map(groups)
    else:
        wanted = layer.column or (usual[0] if len(usual) == 1 else None)
        column = value_column(frame, wanted, _ROLE, "the hydrologic soil group")
    codes = codes_of_column(column, f"The {_ROLE} {frame.attrs['name']}")
    return PolygonRaster.of(frame, codes, _ROLE)


def _survey_in_files(layer: Layer) -> tuple[Layer, dict[str, str]] | None:
    """Find Web Soil Survey's shapes in spatial/, and their groups in tabular/muaggatt.txt."""
    if not layer.is_file or layer.column or layer.layer:
        return None
    if _MAP_UNITS.search(str(layer.path)) and not is_url(str(layer.path)):
        shapes = [str(layer.path)]
        tables = list(map(str, Path(layer.path).parents[1].glob("tabular/muaggatt.txt")))
    else:
        links = (all_members(layer, _ROLE, depth=3) or {}).values()
        shapes = [link for link in links if _MAP_UNITS.search(link)]
        tables = [link for link in links if link.lower().endswith("muaggatt.txt")]
    if len(shapes) != 1 or len(tables) != 1:
        return None
    text = read_bytes(local_copy(tables[0], Access(), current_scope()), "soil table", most_mb=200)
    table = pd.read_csv(io.BytesIO(text), sep="|", header=None, dtype=str, encoding="latin-1")
    groups = dict(zip(table.iloc[:, -1], table.get(_GROUP_FIELD, ()), strict=False))
    return replace(layer, path=shapes[0]), groups


def _survey_in_database(layer: Layer) -> tuple[Layer, dict[str, str]] | None:
    """Find the shapes and their groups in gSSURGO's geodatabase or SSURGO Portal's GeoPackage."""
    href = str(layer.path)
    if not layer.is_file or layer.column or is_url(href):
        return None
    href = zipped_layers(Path(href)) if href.lower().endswith(".zip") else href
    try:
        names = {name.lower(): name for name, _ in pyogrio.list_layers(href)}
    except (DataSourceError, UnicodeError):  # reading the shapes says what is wrong
        return None
    if not {"mupolygon", "muaggatt"} <= names.keys():
        return None
    table = pyogrio.read_dataframe(href, names["muaggatt"]).rename(columns=str.lower)
    groups = dict(zip(table["mukey"].astype(str), table["hydgrpdcd"], strict=True))
    return replace(layer, layer=layer.layer or names["mupolygon"]), groups
