"""The text of each section of a starter pipeline."""

import json
import os
import re
import textwrap
from contextlib import suppress
from datetime import date
from pathlib import Path

from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.commands.init import place as from_place
from stormgrid.commands.init.options import InitOptions
from stormgrid.commands.init.place import CATALOG_VARIABLE, USUAL_CATALOG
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
    bbox = [] if given.place.bbox is None else [from_place.bbox_line(given.place.bbox)]
    if given.place.names_outline:
        return ["[area]", *from_place.outline_lines(given.place), *bbox, ""]
    if given.watersheds:
        read_watersheds(given.watersheds, None, given.watersheds_layer)
        name = likely_name_column(
            read_vector(given.watersheds, "watershed layer", given.watersheds_layer)
        )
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
    catalog, year = given.catalog or "planetary-computer", date.today().year - 1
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
    """A line for each label. One that finds its row unaided is a comment that shows the row."""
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
    rain = given.rainfall_mm or str(_USUAL_RAINFALL_MM)
    is_collection = given.place.is_given and not given.rainfall_mm
    if not given.rainfall_mm and not is_collection:
        warn(
            f"rainfall_mm is set to {rain}, which is only a placeholder. Change it to your area's."
        )
    rainfall = float(rain) if re.fullmatch(r"-?\d+(\.\d+)?", rain) else location_text(rain, home)
    rain_lines = [f"rainfall_mm = {rainfall}  # per year: a number or a raster"]
    if is_collection:
        rain_lines = from_place.rainfall_lines(collections_catalog(given, home))
    coefficients = (
        quoted(table.name) if built_in_name(table.name) else location_text(table.name, home)
    )
    if table.runoff_by_soil is None:
        soil_groups = '# soil_groups = "B"  # a letter or raster'
    else:
        soil_groups = 'soil_groups = "B"  # a placeholder: give your letter or raster'
    return [
        "[loads]",
        f"coefficients = {coefficients}",
        *rain_lines,
        soil_groups,
        "",
    ]
