"""Land use without labels: find clusters, for the user to name.

The clusters decide the legend, so they are found while planning. Their numbers mean nothing from
one set to the next, so names are only ever applied to the set that they were given for.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.lock import locked
from stormgrid.engine.result_cache import recall, remember
from stormgrid.engine.run_record import last_record
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.windows import Window, crop, pad_window
from stormgrid.landuse.classifiers.gaussian import UNSUPERVISED
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.legend import CLUSTER
from stormgrid.landuse.model import Model, load_model, model_from_dict
from stormgrid.landuse.training.fit import cluster_model
from stormgrid.landuse.training.sampling import TrainingSamples
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.crosswalk import chosen_for
from stormgrid.report.pictures import true_colour
from stormgrid.report.thumbnails import shown_bands
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.learning import ScenePixels, Training
from stormgrid.stages.land_use.saved_model import MODEL
from stormgrid.stages.land_use.sources import SourceClasses
from stormgrid.stages.land_use.train import LabelRows, TrainConfig, plan_training, settings_of
from stormgrid.stages.plan import Plan

TABLE, PICTURE, CLUSTER_MODEL = "clusters.csv", "clusters.png", "clusters.json"
_CACHE = "clusters.json"
_PICTURE_PIXELS = 600
_ACROSS = 4  # clusters in a row of the picture


@dataclass(frozen=True)
class ClustersStage(Stage):
    sections = (TrainConfig,)
    needs = (Domain,)
    uses = (Imagery, Coefficients, ClassesConfig)
    provides = (Model, SourceClasses)

    config: TrainConfig
    model: Model
    has_stale_names: bool  # they were given for clusters that these have replaced

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config = plan.section(TrainConfig)
        if (
            plan.get(SourceClasses)
            or config.labels is not None
            or config.method not in UNSUPERVISED
        ):
            return None
        names = {label: str(row) for label, row in plan.section(ClassesConfig).classes.items()}
        found = _clusters_for(plan_training(plan), names, plan)
        rows = LabelRows(plan.section(ClassesConfig), plan.get(Coefficients))
        model = plan.provide(rows.add_to(model_from_dict(found["model"])))
        plan.provide(SourceClasses(model.legend, layers_read=tuple(config.ancillary)))
        return cls(config, model, bool(names) and names == found.get("stale_names"))

    def state(self, plan: Plan) -> Any:
        return self.model.to_dict()


@dataclass(frozen=True)
class ClusterNamesStage(Stage):
    """Stops a run until each cluster has a name of its own."""

    uses = (ClustersStage, ClassesConfig)

    @classmethod
    def plan(cls, plan: Plan) -> None:
        if (clusters := plan.get(ClustersStage)) is None:
            return
        picture = plan.folder / PICTURE
        look = f"Look at {picture}" if not plan.is_dry_run else "Draw them with `stormgrid train`"
        if clusters.has_stale_names:
            raise InputError(
                "The clusters were found again with other settings, so their numbers have changed, "
                f"and the names under [land_use.classes] are those of the old ones. {look}, and "
                "name them again. If the names do hold, "
                f'give model = "{plan.folder / CLUSTER_MODEL}".'
            )
        legend = clusters.model.legend
        named = chosen_for(legend, plan.section(ClassesConfig).classes)
        numbered = zip(legend.codes.tolist(), legend.labels, strict=True)
        if unnamed := [number for number, label in numbered if label not in named]:
            raise InputError(
                f"The clusters {listing(unnamed, most=64)} have no names yet. {look}, and give "
                "each a row of the coefficient table under [land_use.classes], "
                f'such as {unnamed[0]} = "open_water".'
            )


def _clusters_for(training: Training, names: dict[str, str], plan: Plan) -> dict[str, Any]:
    """Reuse the folder's clusters if they are still good or have names, and else find new ones."""
    imagery = plan[Imagery]
    key, settings = cache_key(training, imagery), settings_of(plan.section(TrainConfig))
    earlier = recall(plan.folder, _CACHE) or _from_folders_model(plan, settings)
    if earlier.get("key") == key:
        return earlier
    are_named = bool(names) and names != earlier.get("stale_names")
    if are_named and earlier.get("settings") == settings:
        warn(
            f"The clusters in {plan.folder.path} are kept, since they have names, though the area "
            "or the scenes may have changed. To find them again, remove [land_use.classes]."
        )
        return earlier
    if names and not earlier:
        warn(
            "The clusters were found anew, and their names hold only if the area and the scenes "
            f"are those that they were named in. To be sure, give that folder's {CLUSTER_MODEL} "
            "as the `model`."
        )
    with plan.executor_config.open() as executor:
        labelled, available = training.labelled, training.available(imagery.contents)
        map_chunks = ScenePixels(imagery, Workers(executor, plan.progress)).chunk_mapper(labelled)
        model, samples = cluster_model(labelled, available, training.options, map_chunks)
    is_renumbered = bool(earlier) and cache_key(model_from_dict(earlier["model"]).estimator) != (
        cache_key(model.estimator)
    )
    stale_names = names if is_renumbered else earlier.get("stale_names")
    found = {"key": key, "settings": settings, "model": model.to_dict(), "stale_names": stale_names}
    if not plan.is_dry_run:
        plan.folder.check([TABLE, PICTURE, CLUSTER_MODEL])
        with locked(plan.folder.place):
            _draw(plan, model, training, _middle(samples))
            plan.folder.write_json(CLUSTER_MODEL, found["model"], indent=None)
            remember(plan.folder, _CACHE, found)
    return found


def _from_folders_model(plan: Plan, settings: dict[str, Any]) -> dict[str, Any]:
    """Recall clusters from the folder's model, if it has no note of how they were found."""
    if not plan.folder.is_as_written(MODEL):
        return {}
    model = load_model(str(plan.folder / MODEL))
    if not str(model.legend.labels[0]).startswith(f"{CLUSTER} "):
        return {}
    used = last_record(plan.folder).get("settings", {}).get("land_use") or {}
    return {"settings": {key: used.get(key) for key in settings}, "model": model.to_dict()}


def _middle(samples: TrainingSamples) -> Window:
    """The one pixel of the most central sample."""
    places = np.column_stack([samples.rows, samples.columns])
    row, column = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()].tolist()
    return slice(row, row + 1), slice(column, column + 1)


def _draw(plan: Plan, model: Model, training: Training, centre: Window) -> None:
    grid = training.labelled.grid
    composite = replace(plan[Imagery].ready_to_read(), grid=grid)
    classifier = Classifier.compile(model, training.available(plan[Imagery].contents))
    window = pad_window(centre, _PICTURE_PIXELS // 2, grid)
    padded = pad_window(window, classifier.halo, grid)
    stored = composite(padded)
    classes = classifier(padded, window, stored).classes
    bands = {
        name: encoding.decode(crop(stored[name][0], padded, window))
        for name, encoding in composite.encodings.items()
    }
    table = _cluster_table(model, classes, bands)
    plan.folder.write_csv(TABLE, table)
    with plan.folder.writing(PICTURE) as path:
        _save_picture(path, table, classes, bands)


def _cluster_table(model: Model, classes: np.ndarray, bands: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each cluster's fraction of these pixels, and its mean in each band."""
    mapped = classes < len(model.legend)
    groups = pd.DataFrame({name: values[mapped] for name, values in bands.items()}).groupby(
        classes[mapped]
    )
    table = groups.mean().reindex(range(len(model.legend)))
    table.insert(0, "share", (groups.size() / mapped.sum()).reindex(table.index, fill_value=0))
    table.insert(0, "cluster", table.index + 1)
    return table


def _save_picture(
    path: Path, table: pd.DataFrame, classes: np.ndarray, bands: dict[str, np.ndarray]
) -> None:
    """Draw each cluster's spectrum beside where it lies, so that the user can name it."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    ground = true_colour([bands[name] for name in shown_bands(bands)]) / 255
    spectra = table.drop(columns=["cluster", "share", "lwir"], errors="ignore")
    n_rows = -(-len(table) // _ACROSS)
    figure = Figure(figsize=(3.2 * _ACROSS, 4.2 * n_rows), layout="constrained")
    panels = figure.subplots(2 * n_rows, _ACROSS, squeeze=False, height_ratios=[2.6, 1] * n_rows)
    for at in range(n_rows * _ACROSS):
        place, spectrum = panels[2 * (at // _ACROSS) : 2 * (at // _ACROSS) + 2, at % _ACROSS]
        place.set_axis_off()
        if at >= len(table):
            spectrum.set_axis_off()
            continue
        place.imshow(
            np.where((classes == at)[..., None], [1, 0.85, 0], 0.8 * ground),
            interpolation="nearest",
        )
        place.set_title(f"Cluster {at + 1}, in yellow: {table['share'][at]:.1%}", size=10)
        spectrum.plot(spectra.columns, spectra.T, color="#d5d9dd")
        spectrum.plot(spectra.columns, spectra.iloc[at], "o-", color="#0072B2")
        spectrum.tick_params(labelsize=7)
    figure.savefig(path, dpi=100)
