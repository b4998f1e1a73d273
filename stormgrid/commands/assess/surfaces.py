"""The map that `impervious` wrote, as a map of two classes."""

from collections.abc import Sequence
from dataclasses import dataclass

from stormgrid.commands.assess.reference import LandUseMap, class_key
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import RECORD
from stormgrid.errors import InputError, listing, warn
from stormgrid.impervious.mapping import GAP, NAMES, STORE
from stormgrid.io.storage.paths import StoragePath, storage_path
from stormgrid.io.xarray import ArrayRaster
from stormgrid.io.zarr.open import open_store
from stormgrid.landuse.labels import RasterLabels
from stormgrid.landuse.legend import Label
from stormgrid.stages.land_use.open_run import is_run, read_record, study_area_of
from stormgrid.zonal.study_area import StudyArea

_OWN_CODES = {"0": 0, "1": 1} | {name: code for code, name in enumerate(NAMES)}


@dataclass(frozen=True)
class SurfaceMap(LandUseMap):
    """A map of pervious and impervious ground, whose reference may have finer classes."""

    paved: tuple[Label, ...] = ()  # the run's `classes`
    given_nodata: tuple[float, ...] = ()  # not of the map, where 0 is pervious ground

    @property
    def reference_nodata(self) -> tuple[float, ...]:
        return self.given_nodata

    def _matched(self, theirs: Sequence[Label]) -> tuple[list[Label], dict[Label, int]]:
        codes = surface_codes(theirs, self.paved)
        labels: list[Label] = [*self.classes, *sorted({*codes.values()} - {*self.classes})]
        return labels, {label: labels.index(code) for label, code in codes.items()}


def surface_codes(theirs: Sequence[Label], paved: Sequence[Label]) -> dict[Label, int]:
    """Give each class of a reference a 1 if it is impervious, and else a 0."""
    keys, wanted = {label: class_key(label) for label in theirs}, set(map(class_key, paved))
    if set(keys.values()) <= _OWN_CODES.keys():
        if "0" in wanted and {"0", "1"} & set(keys.values()):
            warn(
                "The reference's 0 is read as pervious and its 1 as impervious, though the run's "
                f"`classes` is {listing(paved)}. Recode it if it has the training labels' codes."
            )
        return {label: _OWN_CODES[key] for label, key in keys.items()}
    codes = {label: int(key in wanted) for label, key in keys.items()}
    if not any(codes.values()):
        others = f", or use the training labels' classes, with {listing(paved)}" if paved else ""
        raise InputError(
            f"The reference has the classes {listing(theirs)}, and none is known to be impervious. "
            f"Label it 0 and 1, or pervious and impervious{others}."
        )
    warn(
        f"The reference's classes {listing([c for c in theirs if codes[c]])} count as impervious, "
        "as the run's `classes` says, and all others as pervious."
    )
    return codes


def surface_store(path: str) -> StoragePath | None:
    """Find impervious.zarr, given the store or its folder. Return None for any other map."""
    if not is_run(path):
        return None
    place = storage_path(path)
    if not (place / "zarr.json").exists():
        return place / STORE if (place / STORE / "zarr.json").exists() else None
    is_surfaces = (place / "impervious/zarr.json").exists()
    return place if is_surfaces and not (place / "land_use/zarr.json").exists() else None


def open_surfaces(store: StoragePath, nodata: tuple[float, ...], progress: Progress) -> SurfaceMap:
    folder, paved, has_watersheds = store.parent, (), True
    if (folder / RECORD).exists():
        settings = read_record(str(folder))["settings"]
        paved = settings.get("impervious", {}).get("classes", ())
        has_watersheds = (settings.get("area") or {}).get("watersheds") is not None
    layer = open_store(store, None)["impervious"]
    raster = ArrayRaster(layer, "map", stored_at=str(store / "impervious"))
    return SurfaceMap(
        source=RasterLabels(raster, f"The impervious map {store}", (GAP,)),
        names=dict(enumerate(NAMES)),
        rows={},
        study_area=study_area_of(str(folder), raster.grid) if has_watersheds else StudyArea(),
        progress=progress,
        paved=tuple(paved),
        given_nodata=nodata,
    )
