"""Find clusters before the rest of a run is planned, since their names lead to the loads."""

from dataclasses import replace
from typing import Any

import numpy as np

from stormgrid.engine.cache_keys import Fingerprints
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.session import cached
from stormgrid.errors import InputError, listing
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.fit import cluster_model
from stormgrid.landuse.training.sampling import Samples
from stormgrid.stages import names
from stormgrid.stages.learning import Learning
from stormgrid.stages.plan import LandUsePlan

TABLE, PICTURE = "clusters.csv", "clusters.png"
_PICTURE_PIXELS = 600


def find_clusters(learning: Learning, folder: OutputFolder | None) -> Model:
    """With a folder, they are kept there for the next run, and drawn."""
    plan, labelled, scenes = learning.plan, learning.plan.land_use, learning.plan.composite
    assert isinstance(labelled, LabelCounts) and scenes

    def learn() -> dict[str, Any]:
        composite = learning.prepared(scenes)
        available = plan.features(composite, labelled.grid)
        options = plan.settings.land_use.options
        model, samples = cluster_model(
            labelled, available, options, learning.runner(composite, None)
        )
        if folder:
            shown = replace(
                plan, grid=labelled.grid, composite=replace(composite, grid=labelled.grid)
            )
            _draw(
                folder,
                model,
                shown,
                pad_window(_middle(samples), _PICTURE_PIXELS // 2, labelled.grid),
            )
        return model.to_dict()

    if folder is None:
        return model_from_dict(learn())
    folder.check([TABLE, PICTURE])
    fingerprint = Fingerprints(plan).training(scenes, labelled)
    return model_from_dict(cached(folder, names.MODEL, fingerprint, learn))


def _middle(samples: Samples) -> Window:
    """The one pixel of the most central sample."""
    places = np.column_stack([samples.rows, samples.columns])
    row, column = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()].tolist()
    return slice(row, row + 1), slice(column, column + 1)


def _draw(folder: OutputFolder, model: Model, plan: LandUsePlan, window: Window) -> None:
    from stormgrid.report.clusters import cluster_table, save_cluster_picture

    assert plan.composite
    classifier = Classifier.compile(model, plan.features(plan.composite, plan.grid))
    wide = pad_window(window, classifier.halo, plan.grid)
    stored = plan.composite(wide)
    classes = classifier(window, stored).classes
    bands = {
        name: e.decode(stored[name][0][relative_to(window, wide)])
        for name, e in plan.composite.encodings.items()
    }
    table = cluster_table(model, classes, bands)
    folder.write_csv(TABLE, table)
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
