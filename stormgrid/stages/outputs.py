"""The files of a run, other than the pixels in its stores."""

import geopandas as gpd
import pandas as pd

from stormgrid.catalog import publish
from stormgrid.commands.index.api import INDEX_ID
from stormgrid.engine.checkpoints import discard_checkpoints
from stormgrid.engine.output_folder import WORK, OutputFolder
from stormgrid.engine.run_record import FORMAT_VERSION, RECORD, REPORT
from stormgrid.errors import InputError
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.zarr.metadata import clear_store, mark_incomplete
from stormgrid.io.zarr.schema import noted
from stormgrid.landuse.model import Model
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.names import (
    ACCURACY,
    CUBE,
    LEVELS,
    MODEL,
    MOSAIC,
    OUTLINES,
    SCENARIOS,
    SOURCES,
    TABLES,
    TOTALS,
)
from stormgrid.stages.plan import Plan

_ALWAYS = (
    RECORD,
    MOSAIC,
    TOTALS,
    OUTLINES,
    SOURCES,
    LEVELS,
    REPORT,
    publish.CATALOG,
    publish.RESULTS,
    publish.SOURCES,
)
_FROM_SCENES = (CUBE, MODEL, ACCURACY)


def output_names(plan: Plan) -> tuple[str, ...]:
    variants = (SCENARIOS,) * bool(plan.loads.scenarios) + (TABLES,) * bool(plan.loads.others)
    return _ALWAYS + _FROM_SCENES * bool(plan.composite) + variants


def check_folder(folder: OutputFolder, plan: Plan) -> None:
    folder.check(output_names(plan))
    catalog = folder / publish.CATALOG
    if INDEX_ID.encode() in (catalog.read() or b""):
        raise InputError(
            f"{catalog} is a catalog of scenes, and a run writes its results under that name. "
            "Choose another output folder, or index into one of its own."
        )


def are_present(folder: OutputFolder, plan: Plan) -> bool:
    return all(
        (folder / (f"{name}/zarr.json" if name.endswith(".zarr") else name)).exists()
        for name in output_names(plan)
    )


def clear_earlier_results(folder: OutputFolder, plan: Plan) -> None:
    """So that none of them is taken for this run's. What this run reads is spared."""
    mark_incomplete(folder / MOSAIC)
    if plan.composite is None:
        discard_checkpoints(folder / WORK / "cube", {})
        clear_store(folder / CUBE)
    given = plan.settings.land_use.model, plan.settings.scenes and plan.settings.scenes.catalog
    inputs = {
        str(storage_path(name)) for name in given if name and not name.startswith(("http", "file:"))
    }
    inputs |= {str(folder / ACCURACY)} if str(folder / MODEL) in inputs else set()
    for name in (*_ALWAYS, MODEL, ACCURACY, SCENARIOS, TABLES):
        if name not in (RECORD, MOSAIC) and str(folder / name) not in inputs:
            folder.remove(name)


def write_model(folder: OutputFolder, model: Model, trained_here: bool) -> None:
    with folder.writing(MODEL) as path:
        model.save(path)
    source = "this run's labels" if trained_here else "the labels that the saved model learned from"
    about = {"format_version": FORMAT_VERSION, **noted(model.note), "measured_on": source}
    folder.write_json(ACCURACY, {**about, **model.accuracy})


def write_tables(folder: OutputFolder, tables: dict[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        folder.write_csv(name, table)


def write_totals(folder: OutputFolder, table: gpd.GeoDataFrame) -> None:
    write_tables(folder, {TOTALS: pd.DataFrame(table.drop(columns="geometry"))})
    with folder.writing(OUTLINES) as path:
        # GeoPackage 1.2 opens without a warning in the GDAL of older desktop GIS.
        table.to_file(path, layer="watersheds", dataset_options={"VERSION": "1.2"})


def write_items(folder: OutputFolder, plan: Plan) -> None:
    folder.write_json(
        publish.SOURCES, publish.item_list(plan.items) | noted(plan.note), indent=None
    )


def write_catalog(folder: OutputFolder, plan: Plan, join: Crosswalk) -> None:
    skipped = {record["file"] for record in plan.skips.records}
    used = [item for item in plan.items if not skipped & publish.files_of(item)]
    attributes = join.legend.layer(join.row_names).attributes
    classes = dict(zip(attributes["flag_values"], attributes["flag_meanings"].split(), strict=True))
    files = [
        name for name in output_names(plan) if name != publish.CATALOG and name != publish.RESULTS
    ]
    item = publish.results_item(plan.grid, files, classes, used, plan.note)
    for name, document in (
        (publish.RESULTS, item),
        (publish.CATALOG, publish.results_catalog(plan.note)),
    ):
        folder.write_json(name, document)
