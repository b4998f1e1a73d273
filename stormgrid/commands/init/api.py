"""Write a first pipeline file from a look at the user's own files, or from a place."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from stormgrid.commands.arguments import has_layers, warn_unused
from stormgrid.commands.init.sections import (
    InitOptions,
    area_lines,
    classes_lines,
    collections_catalog,
    guess_row,
    land_cover_lines,
    layer_lines,
    legend_lines,
    loads_lines,
    location_text,
    quoted,
    scenes_lines,
    terrain_lines,
)
from stormgrid.errors import InputError, recording_warnings, warn
from stormgrid.grid.target import Region
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import DEFAULT_CHUNK
from stormgrid.io.layers.layer import Layer
from stormgrid.io.layers.open import is_vector
from stormgrid.io.storage.urls import redact
from stormgrid.io.vectors import attribute_names, read_vector
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.label_counts import count_within
from stormgrid.landuse.labels import RasterLabels, open_labels, open_map
from stormgrid.landuse.legend import Label, Legend
from stormgrid.loads.coefficients import BUILT_IN, Coefficients, load_coefficients
from stormgrid.loads.join import Join

_LABEL_COLUMN = re.compile(r"use|class|cover|zon|label|^lu|^lc", re.IGNORECASE)
_IMPERVIOUSNESS = (
    'imperviousness = "vegetation"  # per pixel; or learn it: { labels = "impervious.tif" }'
)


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
    column = given.column or _label_column(source, given.labels_layer)
    labels, clues, region = _look_at(source, column, given.labels_layer, is_map=bool(given.map))
    tables = map(load_coefficients, [given.coefficients] if given.coefficients else BUILT_IN)
    # Of those that fit the labels equally, the first is taken, and that is nsqd.
    joins = [Join.of(Legend(tuple(labels)), table, clues=clues) for table in tables]
    join = min(joins, key=lambda join: sum(not join.match(label) for label in labels))
    table, needed = join.table, [label for label in labels if not join.match(label)]
    guesses = {k: row for k in needed if (row := guess_row(join.names.get(k, k), table))}
    if join.reading and join.reading.remark:
        warn(join.reading.remark)

    lines = area_lines(given, region, home) + ([] if given.map else scenes_lines(given, home))
    lines += ["[land_use]", f"{'map' if given.map else 'labels'} = {location_text(source, home)}"]
    lines += [
        *layer_lines(given.labels_layer),
        f"column = {quoted(column)}" if column else "# nodata = 0  # a value that means no data",
        *legend_lines(join, labels),
        *([] if given.map else [_IMPERVIOUSNESS]),
        "",
    ]
    _save(path, lines + classes_lines(labels, guesses, join), given, table)
    return {
        "pipeline": str(path),
        "classes": labels,
        "guessed": guesses,
        "need_a_row": [label for label in needed if label not in guesses],
        "names": {k: join.names[k] for k in labels if k in join.names},
    }


def _write_place(path: Path, given: InitOptions) -> dict[str, Any]:
    """Write the pipeline for a place. Nothing is fetched until the run, so it needs no network."""
    warn_unused(
        "the land cover is a collection's latest",
        dates=given.dates,
        column=given.column,
        labels_layer=given.labels_layer,
    )
    home, table = path.absolute().parent, load_coefficients(given.coefficients or "nsqd")
    land_use = land_cover_lines(collections_catalog(given, home))
    _save(path, area_lines(given, None, home) + land_use, given, table)
    return {"pipeline": str(path), "classes": [], "guessed": {}, "need_a_row": [], "names": {}}


def _save(path: Path, sections: list[str], given: InitOptions, table: Coefficients) -> None:
    """Write the file: these sections, and then those that every pipeline ends with."""
    home = path.absolute().parent
    lines = ["# Paths count from this file's folder. `stormgrid run FILE --dry-run` checks it.", ""]
    lines += sections + loads_lines(given, table, home)
    if given.place.is_given:
        lines += terrain_lines(collections_catalog(given, home))
    home.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([*lines, "[output]", 'path = "out"']) + "\n", encoding="utf-8")


def _label_column(source: str, layer: str | None) -> str | None:
    """Return the only likely column of labels, or None so that the label reader asks for one."""
    names = attribute_names(read_vector(source, "label layer", layer)) if is_vector(source) else []
    likely = list(filter(_LABEL_COLUMN.search, names))
    return likely[0] if len(likely) == 1 else None


def _look_at(
    source: str, column: str | None, layer: str | None, is_map: bool
) -> tuple[list[Label], Clues, Region]:
    labels = open_labels(source, column, layer)
    if isinstance(labels, RasterLabels):
        grid = labels.raster.grid
        labelled, _ = count_within(labels, grid, TileMask.of(grid), DEFAULT_CHUNK, 1)
        legend = labelled.checked("its own grid").legend
        return list(legend.labels), clues_of(labels), Region.of_grid(labels.subject, grid)
    if is_map:
        open_map(Layer(source, column=column, layer=layer), ())  # refuses points and lines
    region = Region(labels.subject, labels.shapes.shapes, labels.shapes.crs)
    return list(labels.legend.labels), Clues(), region
