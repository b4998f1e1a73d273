"""What `stormgrid init` was asked for, and the text of each section that it writes."""

import json
import os
import re
import textwrap
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from stormgrid.catalog.criteria import parse_bbox
from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.catalog.usgs import NLDI, WBD, gauge_number, huc_code
from stormgrid.catalog.whole_years import DEFAULT_YEARS
from stormgrid.cube.looks import GOOD_MAX_LOOKS
from stormgrid.errors import InputError, warn
from stormgrid.grid.target import Region
from stormgrid.io.storage.urls import is_url, local_path
from stormgrid.io.vectors import read_vector
from stormgrid.landuse.legend import Label, Legend
from stormgrid.loads.coefficients import Coefficients, built_in_name
from stormgrid.loads.join import Join
from stormgrid.loads.legends import LEGENDS, NLCD, OWN
from stormgrid.zonal.zones import likely_name_column, read_watersheds

_USUAL_RAINFALL_MM = 1_000
_NLCD_BY_WORD = {
    "wetland|marsh|swamp": "woody_wetlands",
    "water|lake|river": "open_water",
    "forest|wood|tree": "mixed_forest",
    "industr|commerc": "developed_high_intensity",
    "urban|built|road|transport": "developed_medium_intensity",
    "resid|housing|develop": "developed_low_intensity",
    "crop|agri|farm": "cultivated_crops",
    "grass|herb": "grassland_herbaceous",
    "shrub|scrub": "shrub_scrub",
    "barren|bare|sand|sediment": "barren_land",
}

CATALOG_VARIABLE, USUAL_CATALOG = "STORMGRID_CATALOG", "planetary-computer"


@dataclass(frozen=True)
class PlaceOptions:
    huc: str | None = None
    gauge: str | None = None
    bbox: str | None = None
    service: str | None = None

    @property
    def names_outline(self) -> bool:
        return self.huc is not None or self.gauge is not None

    @property
    def is_given(self) -> bool:
        return self.names_outline or self.bbox is not None


@dataclass(frozen=True)
class InitOptions:
    watersheds: str | None = None
    labels: str | None = None
    map: str | None = None
    column: str | None = None
    catalog: str | None = None
    dates: str | None = None
    coefficients: str | None = None
    rainfall_mm: str | None = None
    watersheds_layer: str | None = None
    labels_layer: str | None = None
    place: PlaceOptions = field(default_factory=PlaceOptions)


def collections_catalog(given: InitOptions, home: Path) -> str:
    """The catalog of a place's layers, as TOML. With labels, `--catalog` is for scenes alone."""
    flag = None if given.labels else given.catalog
    catalog = flag or os.environ.get(CATALOG_VARIABLE, "").strip() or USUAL_CATALOG
    name = built_in_catalog(catalog)
    if name not in (None, USUAL_CATALOG):
        raise InputError(
            f"The catalog {name} lacks the land cover and rainfall that a place needs. "
            f"Give {USUAL_CATALOG}, or the address of a copy of its collections."
        )
    return quoted(name) if name else location_text(catalog, home)


def legend_lines(join: Join, labels: list[Label]) -> list[str]:
    reading = join.reading
    if reading is None or Legend(tuple(labels)).is_text:
        return []
    choices = ", ".join((*LEGENDS, OWN))
    if reading.legend is None:
        return [f'# legend = "{OWN}"  # one of {choices}']
    if reading.legend.key == NLCD or reading.remark:  # a run repeats a doubt until it is settled
        return [f'# legend = "{reading.legend.key}"  # one of {choices}']
    return [f'legend = "{reading.legend.key}"  # from the names in the file']


def guess_row(label: Label, table: Coefficients) -> str | None:
    for words, row in _NLCD_BY_WORD.items():
        if row in table.names and re.search(words, str(label).lower()):
            return row
    return None


def quoted(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def location_text(text: str, home: Path) -> str:
    with suppress(ValueError):  # on another drive
        text = text if is_url(text) else Path(os.path.relpath(local_path(text), home)).as_posix()
    return quoted(text)


def layer_lines(name: str | None) -> list[str]:
    return [f"layer = {quoted(name)}"] if name else []


def area_lines(given: InitOptions, region: Region | None, home: Path) -> list[str]:
    bbox = []
    if given.place.bbox is not None:
        edges: Any = re.split(r"[,\s]+", given.place.bbox.strip("[]() "))
        bbox = [f"bbox = {list(parse_bbox(edges))}  # west, south, east, north"]
    if given.place.names_outline:
        return ["[area]", _outline_line(given.place), *bbox, ""]
    if given.watersheds:
        read_watersheds(given.watersheds, None, given.watersheds_layer)
        frame = read_vector(given.watersheds, "watershed layer", given.watersheds_layer)
        name = likely_name_column(frame)
        named = f"name_column = {quoted(name)}" if name else '# name_column = "name"'
        place = f"watersheds = {location_text(given.watersheds, home)}"
        return ["[area]", place, *layer_lines(given.watersheds_layer), named, *bbox, ""]
    lines = [
        "[area]",
        '# watersheds = "basins.gpkg"  # without it, totals are per square planning cell',
    ]
    if not bbox and region and given.labels and built_in_catalog(given.catalog or USUAL_CATALOG):
        lines.append(f"bbox = {[round(edge, 4) for edge in region.bbox]}  # round the labels")
    return [*lines, *bbox, ""]


def scenes_lines(given: InitOptions, home: Path) -> list[str]:
    catalog, year = given.catalog or USUAL_CATALOG, date.today().year - 1
    name = built_in_catalog(catalog)
    dates = quoted(given.dates or f"{year}-05-01/{year}-09-30")
    return [
        "[scenes]",
        f"catalog = {quoted(name) if name else location_text(catalog, home)}",
        f"{'' if name or given.dates else '# '}dates = {dates}  # a season near the labels' date",
        f"max_looks = {GOOD_MAX_LOOKS}  # clear days a pixel; more take longer, and gain little",
        "# max_cloud = 60  # percent",
        "",
    ]


def classes_lines(labels: list[Label], guesses: dict[Label, str], join: Join) -> list[str]:
    """The [land_use.classes] section. A label that finds its row unaided is only a comment."""
    table = join.table
    rows = ", ".join(map(quoted, map(table.row_name, range(len(table.codes)))))
    lines = ["[land_use.classes]  # label = the name or code of a row in the coefficient table"]
    if all(map(join.match, labels)):
        lines = [
            "# To give a label another row, remove the # from its line and the next.",
            f"# {lines[0]}",
        ]
    lines += [f"# {line}" for line in textwrap.wrap(f"The rows are {rows}.", 90)]
    for label in labels:
        key, name = quoted(label), f"{quoted(join.names[label])}, " if label in join.names else ""
        row, how = join.match(label) or (None, "")
        if row is not None:
            lines.append(f"# {key} = {quoted(table.row_name(row))}  # {name}joined by {how}")
        elif how:
            lines.append(f"# {key} means no data")
        elif label in guesses:
            lines.append(f"{key} = {quoted(guesses[label])}  # {name}a guess: check it")
        else:
            lines.append(f'# {key} = ""  # {name}fill in, and remove the first #')
    return [*lines, ""]


def loads_lines(given: InitOptions, table: Coefficients, home: Path) -> list[str]:
    rainfall = _rainfall_lines(given, home)
    name = quoted(table.name) if built_in_name(table.name) else location_text(table.name, home)
    if table.runoff_by_soil is None:
        soil_groups = '# soil_groups = "B"  # a letter or raster'
    else:
        soil_groups = 'soil_groups = "B"  # a placeholder: give your letter or raster'
    return ["[loads]", f"coefficients = {name}", *rainfall, soil_groups, ""]


def _rainfall_lines(given: InitOptions, home: Path) -> list[str]:
    if given.place.is_given and not given.rainfall_mm:
        return [
            f'# The mean of the last {DEFAULT_YEARS} whole years, or add dates = "1991/2020". '
            "A number will do too.",
            f"rainfall_mm = {_collection(collections_catalog(given, home), 'terraclimate')}",
        ]
    rain = given.rainfall_mm or str(_USUAL_RAINFALL_MM)
    if not given.rainfall_mm:
        warn(
            f"rainfall_mm is set to {rain}, which is only a placeholder. Change it to your area's."
        )
    rainfall = float(rain) if re.fullmatch(r"-?\d+(\.\d+)?", rain) else location_text(rain, home)
    return [f"rainfall_mm = {rainfall}  # per year: a number or a raster"]


def _outline_line(place: PlaceOptions) -> str:
    """The `watersheds` key for a place. It leaves out USGS's own address, which may move."""
    if place.huc is not None and place.gauge is not None:
        raise InputError("`--huc` and `--gauge` each name the watersheds. Keep one.")
    key, given, parse, service = (
        ("huc", place.huc, huc_code, WBD)
        if place.huc is not None
        else ("gauge", place.gauge, gauge_number, NLDI)
    )
    codes = [parse(code) for code in str(given).split(",")]
    address = service.address(place.service)
    keys = f"{key} = {json.dumps(codes if len(codes) > 1 else codes[0])}"
    if address != service.default:
        keys += f", service = {json.dumps(address)}"
    return f"watersheds = {{ {keys} }}  # fetched from {service.title}"


def _collection(catalog: str, name: str) -> str:
    return f'{{ catalog = {catalog}, collection = "{name}" }}'


def land_cover_lines(catalog: str) -> list[str]:
    return [
        "[land_use]",
        "# The latest year at 10 m. It has one class for all built land, so a local map is better.",
        f"map = {_collection(catalog, 'io-lulc-annual-v02')}",
        "",
    ]


def terrain_lines(catalog: str) -> list[str]:
    return [
        "[terrain]",
        '# It includes trees and roofs. In the United States, "3dep-seamless" is the bare ground.',
        f"dem = {_collection(catalog, 'cop-dem-glo-30')}",
        '# outlets = "outfalls.gpkg"  # points at which to report what arrives',
        "",
    ]
