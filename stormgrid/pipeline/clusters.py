"""Find clusters before the rest of a run is planned, since their names lead to the loads."""

import json
from dataclasses import replace

import numpy as np

from stormgrid.errors import InputError, listing
from stormgrid.io.grid import Window, grown, relative_to
from stormgrid.io.spreadsheets import write_csv
from stormgrid.landuse.census import Census
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training import cluster_model
from stormgrid.pipeline import names
from stormgrid.pipeline.fingerprints import Fingerprints
from stormgrid.pipeline.folder import OutputFolder
from stormgrid.pipeline.learning import Learning
from stormgrid.pipeline.plan import LandUsePlan
from stormgrid.pipeline.stages import kept_model

TABLE, PICTURE = "clusters.csv", "clusters.png"
_PICTURE_PIXELS = 600


def find_clusters(learning: Learning, folder: OutputFolder | None) -> Model:
    """With a folder, they are kept there for the next run, and drawn."""
    plan, census = learning.plan, learning.plan.land_use
    assert isinstance(census, Census) and plan.composite
    fingerprint = Fingerprints(plan).training(plan.composite, census)
    if folder and (kept := kept_model(folder, fingerprint)):
        return model_from_dict(kept["model"])
    if folder:
        folder.check([TABLE, PICTURE])
    composite = learning.prepared(plan.composite)
    at_hand, options = plan.features(composite, census.grid), plan.settings.land_use.options
    model, samples = cluster_model(census, at_hand, options, learning.runner(composite, None))
    if folder:
        middle = np.argmin(
            np.abs(samples.rows - np.median(samples.rows))
            + np.abs(samples.columns - np.median(samples.columns))
        )
        row, column = int(samples.rows[middle]), int(samples.columns[middle])
        window = grown(
            (slice(row, row + 1), slice(column, column + 1)), _PICTURE_PIXELS // 2, census.grid
        )
        _draw(
            folder,
            model,
            replace(plan, grid=census.grid, composite=replace(composite, grid=census.grid)),
            window,
        )
        kept = {"fingerprint": fingerprint, "warnings": [], "model": model.to_dict()}
        (folder / names.WORK / names.MODEL).write(json.dumps(kept).encode())
    return model


def _draw(folder: OutputFolder, model: Model, plan: LandUsePlan, window: Window) -> None:
    from stormgrid.report.clusters import cluster_table, save_cluster_picture

    assert plan.composite
    classifier = Classifier.compile(model, plan.features(plan.composite, plan.grid))
    wide = grown(window, classifier.halo, plan.grid)
    stored = plan.composite(wide)
    classes = classifier(window, stored).classes
    bands = {
        name: e.decode(stored[name][0][relative_to(window, wide)])
        for name, e in plan.composite.encodings.items()
    }
    table = cluster_table(model, classes, bands)
    with folder.writing(TABLE) as path:
        write_csv(path, table)
    with folder.writing(PICTURE) as path:
        save_cluster_picture(path, table, classes, bands)


def check_named(model: Model, plan: LandUsePlan, folder: OutputFolder | None) -> None:
    named = {
        key.casefold().removeprefix("cluster").strip() for key in plan.settings.land_use.classes
    }
    if unnamed := [number for number in model.legend.codes.tolist() if str(number) not in named]:
        look = f"Look at {folder / PICTURE}" if folder else "Draw them with `stormgrid train`"
        raise InputError(
            f"The clusters {listing(unnamed, most=64)} have no names yet. {look}, "
            "and give each a row of "
            f'the coefficient table under [land_use.classes], such as {unnamed[0]} = "open_water".'
        )
