"""Write a first pipeline file from a look at the user's own files, or from a place."""

import json
import os
import re
import textwrap
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.commands.arguments import has_layers, warn_unused
from stormgrid.commands.init import place as from_place
from stormgrid.commands.init.place import CATALOG_VARIABLE, USUAL_CATALOG, PlaceOptions
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.grid.target import Region
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import DEFAULT_CHUNK
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import is_vector
from stormgrid.io.storage.urls import is_url, local_path, redact
from stormgrid.io.vectors import attribute_names, read_vector
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.label_counts import count_within
from stormgrid.landuse.labels import RasterLabels, open_labels, open_map
from stormgrid.landuse.legend import Label, Legend
from stormgrid.loads.coefficients import BUILT_IN, Coefficients, built_in_name, load_coefficients
from stormgrid.loads.join import Join
from stormgrid.loads.legends import LEGENDS, NLCD, OWN
from stormgrid.zonal.zones import likely_name_column, read_watersheds

_USUAL_RAINFALL_MM = 1_000
_LABEL_COLUMN = re.compile(r"use|class|cover|zon|label|^lu|^lc", re.IGNORECASE)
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
_IMPERVIOUSNESS = (
    'imperviousness = "vegetation"  # per pixel; or learn it: { labels = "impervious.tif" }'
)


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


def write_starter(path: Path, given: InitOptions) -> dict[str, Any]:
    """Write a pipeline file, and return what the user still has to check in it."""
    has_land_use = bool(given.labels or given.map)
    if (given.labels and given.map) or not (has_land_use or given.place.is_given):
        raise InputError(
            "Give `--labels FILE` to train on, or `--map FILE` for a finished land-use map. "
            "With no file of your own, name a place with `--huc`, `--gauge` or `--bbox`."
        )
    if given.watersheds and given.place.names_outline:
        raise InputError("`--huc` and `--gauge` take the place of `--watersheds`. Keep one.")
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and stormgrid will not replace it. Name another file.")
    with recording_warnings() as warnings:
        if not given.place.names_outline:
            warn_unused("there is no `--huc` or `--gauge`", service=given.place.service)
        if not given.watersheds:
            warn_unused("there is no `--watersheds` file", layer=given.watersheds_layer)
        record = _write(path, _without_unused(given)) if has_land_use else _write_place(path, given)
    return record | {"warnings": warnings}


def _without_unused(given: InitOptions) -> InitOptions:
    """Warn of the flags that do not apply, and keep them out of the file."""
    source = str(given.labels or given.map)
    if given.map:
        catalog = None if given.place.is_given else given.catalog
        warn_unused("a finished map needs no scenes", catalog=catalog, dates=given.dates)
    if not is_vector(source):
        warn_unused(f"{redact(source)} is a raster", column=given.column)
        given = replace(given, column=None)
    if not has_layers(source):
        warn_unused(f"{redact(source)} has no layers", labels_layer=given.labels_layer)
        given = replace(given, labels_layer=None)
    return given


def _write(path: Path, given: InitOptions) -> dict[str, Any]:
    source, home = str(given.labels or given.map), path.absolute().parent
    column = given.column or (
        _label_column(source, given.labels_layer) if is_vector(source) else None
    )
    labels, clues, region = _look_at(source, column, given.labels_layer, is_map=bool(given.map))
    tables = [
        load_coefficients(name)
        for name in ([given.coefficients] if given.coefficients else BUILT_IN)
    ]
    # Of those that fit the labels equally, the first is taken, and that is nsqd.
    joins = [Join.of(Legend(tuple(labels)), table, clues=clues) for table in tables]
    join = min(joins, key=lambda join: sum(not join.match(label) for label in labels))
    table, needed = join.table, [label for label in labels if not join.match(label)]
    guesses = {k: row for k in needed if (row := _guess(join.names.get(k, k), table))}
    if join.reading and join.reading.remark:
        warn(join.reading.remark)

    lines = _area(given, region, home) + ([] if given.map else _scenes(given, home))
    lines += ["[land_use]", f"{'map' if given.map else 'labels'} = {_location(source, home)}"]
    lines += [
        *_layer(given.labels_layer),
        f"column = {_quoted(column)}" if column else "# nodata = 0  # a value that means no data",
        *_legend(join, labels),
        *([] if given.map else [_IMPERVIOUSNESS]),
        "",
    ]
    _save(path, lines + _classes(labels, guesses, join) + _loads(given, table, home), given)
    unmatched = [label for label in needed if label not in guesses]
    return {
        "pipeline": str(path),
        "classes": labels,
        "guessed": guesses,
        "need_a_row": unmatched,
        "names": {k: join.names[k] for k in labels if k in join.names},
    }


def _write_place(path: Path, given: InitOptions) -> dict[str, Any]:
    """Nothing is fetched until the run, so this needs no network."""
    warn_unused(
        "the land cover is a collection's latest",
        dates=given.dates,
        column=given.column,
        labels_layer=given.labels_layer,
    )
    home, table = path.absolute().parent, load_coefficients(given.coefficients or "nsqd")
    land_use = from_place.land_cover_lines(_collections_catalog(given, home))
    _save(path, _area(given, None, home) + land_use + _loads(given, table, home), given)
    return {"pipeline": str(path), "classes": [], "guessed": {}, "need_a_row": [], "names": {}}


def _save(path: Path, sections: list[str], given: InitOptions) -> None:
    home = path.absolute().parent
    lines = ["# Paths count from this file's folder. `stormgrid run FILE --dry-run` checks it.", ""]
    lines += sections
    if given.place.is_given:
        lines += from_place.terrain_lines(_collections_catalog(given, home))
    home.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([*lines, "[output]", 'path = "out"']) + "\n", encoding="utf-8")


def _collections_catalog(given: InitOptions, home: Path) -> str:
    """As TOML. With labels to train on, `--catalog` is that of the scenes alone."""
    flag = None if given.labels else given.catalog
    catalog = flag or os.environ.get(CATALOG_VARIABLE, "").strip() or USUAL_CATALOG
    name = built_in_catalog(catalog)
    if name not in (None, USUAL_CATALOG):
        raise InputError(
            f"The catalog {name} lacks the land cover and rainfall that a place needs. "
            f"Give {USUAL_CATALOG}, or the address of a copy of its collections."
        )
    return _quoted(name) if name else _location(catalog, home)


def _label_column(source: str, layer: str | None) -> str | None:
    """Return the only likely column. Without one, the label reader asks for it."""
    likely = list(
        filter(_LABEL_COLUMN.search, attribute_names(read_vector(source, "label layer", layer)))
    )
    return likely[0] if len(likely) == 1 else None


def _look_at(
    source: str, column: str | None, layer: str | None, is_map: bool
) -> tuple[list[Label], Clues, Region]:
    labels = open_labels(source, column, layer)
    if isinstance(labels, RasterLabels):
        grid = labels.raster.grid
        labelled, _ = count_within(labels, grid, TileMask.of(grid), DEFAULT_CHUNK, 1)
        return (
            list(labelled.checked("its own grid").legend.labels),
            clues_of(labels),
            Region.of_grid(labels.subject, grid),
        )
    if is_map:
        open_map(Layer(source, column=column, layer=layer), ())  # refuses points and lines
    return (
        list(labels.legend.labels),
        Clues(),
        Region(labels.subject, labels.shapes.shapes, labels.shapes.crs),
    )


def _legend(join: Join, labels: list[Label]) -> list[str]:
    reading = join.reading
    if reading is None or Legend(tuple(labels)).is_text:
        return []
    choices = ", ".join((*LEGENDS, OWN))
    if reading.legend is None:
        return [f'# legend = "{OWN}"  # one of {choices}']
    if reading.legend.key == NLCD or reading.remark:  # a run repeats a doubt until it is settled
        return [f'# legend = "{reading.legend.key}"  # one of {choices}']
    return [f'legend = "{reading.legend.key}"  # from the names in the file']


def _guess(label: Label, table: Coefficients) -> str | None:
    for words, row in _NLCD_BY_WORD.items():
        if row in table.names and re.search(words, str(label).lower()):
            return row
    return None


def _quoted(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def _location(text: str, home: Path) -> str:
    with suppress(ValueError):  # on another drive
        text = text if is_url(text) else Path(os.path.relpath(local_path(text), home)).as_posix()
    return _quoted(text)


def _layer(name: str | None) -> list[str]:
    return [f"layer = {_quoted(name)}"] if name else []


def _area(given: InitOptions, region: Region | None, home: Path) -> list[str]:
    bbox = [] if given.place.bbox is None else [from_place.bbox_line(given.place.bbox)]
    if given.place.names_outline:
        return ["[area]", *from_place.outline_lines(given.place), *bbox, ""]
    if given.watersheds:
        read_watersheds(given.watersheds, None, given.watersheds_layer)
        name = likely_name_column(
            read_vector(given.watersheds, "watershed layer", given.watersheds_layer)
        )
        named = f"name_column = {_quoted(name)}" if name else '# name_column = "name"'
        place = f"watersheds = {_location(given.watersheds, home)}"
        return ["[area]", place, *_layer(given.watersheds_layer), named, *bbox, ""]
    lines = [
        "[area]",
        '# watersheds = "basins.gpkg"  # without it, totals are per square planning cell',
    ]
    if not bbox and region and given.labels and built_in_catalog(given.catalog or USUAL_CATALOG):
        lines.append(f"bbox = {[round(edge, 4) for edge in region.bbox]}  # round the labels")
    return [*lines, *bbox, ""]


def _scenes(given: InitOptions, home: Path) -> list[str]:
    catalog, year = given.catalog or "planetary-computer", date.today().year - 1
    name = built_in_catalog(catalog)
    dates = _quoted(given.dates or f"{year}-05-01/{year}-09-30")
    return [
        "[scenes]",
        f"catalog = {_quoted(name) if name else _location(catalog, home)}",
        f"{'' if name or given.dates else '# '}dates = {dates}  # a season near the labels' date",
        "# max_cloud = 60  # percent",
        "",
    ]


def _classes(labels: list[Label], guesses: dict[Label, str], join: Join) -> list[str]:
    """Every label. Those that find their row unaided are comments, to show which row it is."""
    table = join.table
    rows = ", ".join(map(_quoted, map(table.row_name, range(len(table.codes)))))
    lines = ["[land_use.classes]  # label = the name or code of a row in the coefficient table"]
    if all(map(join.match, labels)):
        lines = [
            "# To give a label another row, remove the # from its line and the next.",
            f"# {lines[0]}",
        ]
    lines += [f"# {line}" for line in textwrap.wrap(f"The rows are {rows}.", 90)]
    for label in labels:
        key, name = _quoted(label), f"{_quoted(join.names[label])}, " if label in join.names else ""
        row, how = join.match(label) or (None, "")
        if row is not None:
            lines.append(f"# {key} = {_quoted(table.row_name(row))}  # {name}joined by {how}")
        elif how:
            lines.append(f"# {key} means no data")
        elif label in guesses:
            lines.append(f"{key} = {_quoted(guesses[label])}  # {name}a guess: check it")
        else:
            lines.append(f'# {key} = ""  # {name}fill in, and remove the first #')
    return [*lines, ""]


def _loads(given: InitOptions, table: Coefficients, home: Path) -> list[str]:
    rain = given.rainfall_mm or str(_USUAL_RAINFALL_MM)
    is_collection = given.place.is_given and not given.rainfall_mm
    if not given.rainfall_mm and not is_collection:
        warn(
            f"rainfall_mm is set to {rain}, which is only a placeholder. Change it to your area's."
        )
    rainfall = float(rain) if re.fullmatch(r"-?\d+(\.\d+)?", rain) else _location(rain, home)
    rain_lines = [f"rainfall_mm = {rainfall}  # per year: a number or a raster"]
    if is_collection:
        rain_lines = from_place.rainfall_lines(_collections_catalog(given, home))
    coefficients = _quoted(table.name) if built_in_name(table.name) else _location(table.name, home)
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
