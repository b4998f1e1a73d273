"""A map beside reference data, and the points to label when there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from stormgrid.accuracy.areas import allocate
from stormgrid.accuracy.matrix import error_matrix
from stormgrid.engine.progress import Progress
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import apply, crs_of
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.hash_sampling import draw
from stormgrid.grid.windows import DEFAULT_CHUNK, Window
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.landuse.label_counts import LabelCounts, count_labels
from stormgrid.landuse.labels import Labels, RasterLabels
from stormgrid.landuse.legend import Label
from stormgrid.landuse.stored_rows import StoredRows
from stormgrid.zonal.study_area import StudyArea

_CHUNKS = DEFAULT_CHUNK, DEFAULT_CHUNK
MOST_POINTS = 100_000
_NEGLIGIBLE_HA = 1e-6  # rounding leaves this much of a pixel that only borders a watershed
_N_ROW_SHIFTS, _SHIFT = 2_000, 1_000_003  # the most that keep a row's number within 32 bits


class ReferenceCounts(NamedTuple):
    matrix: np.ndarray  # mapped classes are in rows
    labels: list[Label]  # the map's classes, then any that only the reference has
    n_outside: int  # the reference's pixels that lie outside the study area


@dataclass(frozen=True)
class LandUseMap:
    """A map to assess, within a study area.

    A pixel is assessed if its centre lies in that area. Areas count exact fractions.
    """

    source: RasterLabels
    names: Mapping[Label, str]  # where the map states them
    rows: StoredRows  # of a coefficient table, that a run gave its classes
    study_area: StudyArea
    progress: Progress

    @cached_property
    def _whole(self) -> LabelCounts:
        """The classes of the whole map, and the windows that hold any."""
        return count_labels(self.source, self.source.raster.grid, _CHUNKS).checked("the map")

    @cached_property
    def _inside(self) -> dict[Label, tuple[int, float]]:
        """The number of pixels and the hectares of each class in the study area."""
        windows = self._whole.windows
        tallies = self.progress.track("Reading the map", map(self._tally, windows), len(windows))
        inside = {}
        for label, (n_pixels, area_ha) in zip(
            self._whole.legend.labels, np.sum(tallies, axis=0), strict=True
        ):
            if n_pixels:
                inside[label] = int(n_pixels), float(area_ha)
            elif area_ha > _NEGLIGIBLE_HA:
                warn(
                    f"The class {label!r} only touches the watersheds, on {area_ha:.2g} ha that "
                    "hold no pixel's centre, so it is left out."
                )
        if not inside:
            raise InputError(
                f"{self.source.subject} has no class at any pixel's centre inside the run's "
                "watersheds. Check `--nodata`, or run it with larger watersheds."
            )
        return inside

    def _tally(self, window: Window) -> np.ndarray:
        """Return a row of pixels and hectares for each class of the whole map."""
        grid, legend = self._whole.grid, self._whole.legend
        classes = self.source.classes(grid, window, legend)
        areas_ha = pixel_areas_m2(grid, window) * self.study_area.fraction(window) / 10_000
        size = len(legend) + 1  # the last is nodata
        n_pixels = np.bincount(classes[self.study_area.holds(window)], minlength=size)
        class_areas_ha = np.bincount(classes.ravel(), areas_ha.ravel(), size)
        return np.column_stack([n_pixels, class_areas_ha])[:-1]

    @property
    def reference_nodata(self) -> tuple[float, ...]:
        return self.source.nodata

    @property
    def classes(self) -> list[Label]:
        return list(self._inside)

    def areas_ha(self) -> np.ndarray:
        return np.array([area_ha for _, area_ha in self._inside.values()])

    def _read(self, window: Window) -> np.ndarray:
        """Return each pixel's place in `classes`, or the next number if it has none."""
        whole, n_classes = self._whole, len(self.classes)
        place = {label: at for at, label in enumerate(self.classes)}
        table = np.array(
            [*(place.get(label, n_classes) for label in whole.legend.labels), n_classes]
        )
        return table[self.source.classes(whole.grid, window, whole.legend)]

    def against(self, reference: Labels) -> ReferenceCounts:
        """Count the pixels of the study area by their mapped and reference classes."""
        grid, n_mapped = self._whole.grid, len(self.classes)
        known = count_labels(reference, grid, _CHUNKS).checked("the map")
        size = max(n_mapped, len(known.legend)) + 1
        pairs = np.zeros((size, size), np.int64)
        for window in known.windows:
            inside = self.study_area.holds(window)
            true = reference.classes(grid, window, known.legend)
            pairs += error_matrix(self._read(window)[inside], true[inside], size)
        pairs = pairs[:, : len(known.legend)]
        if not pairs.any():
            raise InputError(
                f"{reference.subject} lies only outside the run's watersheds. Check its place."
            )
        present = {label: at for at, label in enumerate(known.legend.labels) if pairs[:, at].any()}
        labels, position = self._matched(list(present))
        matrix = np.zeros((len(labels), len(labels)), np.int64)
        for label, at in present.items():
            matrix[:n_mapped, position[label]] += pairs[:n_mapped, at]
        if not matrix.any():
            raise InputError(
                f"{reference.subject} lies only where the map has no class. Check its place."
            )
        return ReferenceCounts(matrix, labels, known.counts.total() - int(pairs.sum()))

    def _matched(self, theirs: Sequence[Label]) -> tuple[list[Label], dict[Label, int]]:
        labels = self.classes
        by_key: dict[str, int] = {}
        for spellings in ([self.names.get(label, label) for label in labels], labels):
            by_key |= {class_key(spelling): at for at, spelling in enumerate(spellings)}
        if others := sorted(label for label in theirs if class_key(label) not in by_key):
            if len(others) == len(theirs):
                raise InputError(
                    f"The reference has the classes {listing(others)}, "
                    f"and the map has {listing(labels)}. "
                    "Give both the same codes or names, or name another `--column`."
                )
            warn(
                f"The reference classes {listing(others)} are not on the map, "
                "so they count as errors."
            )
        by_key |= {class_key(label): at for at, label in enumerate(others, start=len(labels))}
        return labels + others, {label: by_key[class_key(label)] for label in theirs}

    def stratified_points(self, n_points: int, seed: int = 0) -> gpd.GeoDataFrame:
        """Draw random pixel centres within each mapped class, which the column `stratum` names."""
        grid, n_classes = self._whole.grid, len(self.classes)
        if not 2 * n_classes <= n_points <= MOST_POINTS:
            raise InputError(
                f"--sample is {n_points}. For {n_classes} classes, "
                f"give {2 * n_classes} to {MOST_POINTS:,}."
            )
        pixels = np.array([n_pixels for n_pixels, _ in self._inside.values()])
        wanted = allocate(n_points, pixels)
        limits, found = np.append((3 * wanted + 40) / pixels, 0), []
        # Keys come from rows far from those of training, or the points would be training pixels.
        row_shift = 2**31 + _SHIFT * (seed % _N_ROW_SHIFTS)
        column_shift = _SHIFT * (seed // _N_ROW_SHIFTS % _N_ROW_SHIFTS)
        for window in self._whole.windows:
            classes = np.where(self.study_area.holds(window), self._read(window), n_classes)
            top, left = (span.start for span in window)
            counts = np.zeros(len(limits), np.int64)
            rows, columns, random_keys = draw(
                classes, top + row_shift, left + column_shift, limits, counts
            )
            found.append((random_keys, classes[rows, columns], rows + top, columns + left))
        random_keys, strata, rows, columns = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(random_keys)
        chosen = np.concatenate(
            [order[strata[order] == at][:count] for at, count in enumerate(wanted)]
        )
        np.random.default_rng(seed).shuffle(chosen)  # so that the order hints at no class
        x, y = apply(grid.affine, columns[chosen] + 0.5, rows[chosen] + 0.5)
        stratum = np.array(self.classes)[strata[chosen]]
        return gpd.GeoDataFrame(
            {"stratum": stratum}, geometry=gpd.points_from_xy(x, y), crs=crs_of(grid).proj
        )


def class_key(label: Label) -> str:
    """The form in which two spellings of one class are equal."""
    label = whole_if_possible(label)
    return str(label) if isinstance(label, int) else normalise_name(label)
