"""A map beside reference data, and the points to label when there is none."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np

from stormgrid.accuracy.areas import allocate
from stormgrid.accuracy.matrix import error_matrix
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.coordinates import apply, crs_of
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.grid.hash_sampling import draw
from stormgrid.grid.windows import DEFAULT_CHUNK
from stormgrid.io.names import normalise_name
from stormgrid.landuse.label_counts import LabelCounts, count_labels
from stormgrid.landuse.labels import Labels, RasterLabels
from stormgrid.landuse.legend import Label

_CHUNKS = DEFAULT_CHUNK, DEFAULT_CHUNK
MOST_POINTS = 100_000


@dataclass(frozen=True)
class LandUseMap:
    source: RasterLabels
    names: Mapping[Label, str]  # where the map states them

    @cached_property
    def labelled(self) -> LabelCounts:
        return count_labels(self.source, self.source.raster.grid, _CHUNKS).checked("the map")

    @property
    def classes(self) -> list[Label]:
        return list(self.labelled.legend.labels)

    def areas_ha(self) -> np.ndarray:
        labelled = self.labelled
        areas_m2 = np.zeros(len(labelled.legend) + 1)
        for window in labelled.windows:
            classes = self.source.classes(labelled.grid, window, labelled.legend).ravel()
            areas_m2 += np.bincount(
                classes, pixel_areas_m2(labelled.grid, window).ravel(), len(areas_m2)
            )
        return areas_m2[:-1] / 10_000

    def against(self, reference: Labels) -> tuple[np.ndarray, list[Label]]:
        """The error matrix and its classes: the map's, then any that only the reference has."""
        grid, legend = self.labelled.grid, self.labelled.legend
        known = count_labels(reference, grid, _CHUNKS).checked("the map")
        labels, position = self._matched(known.counts)
        size = len(labels) + 1
        own = np.append(np.arange(len(legend)), size - 1)
        theirs = np.array([*(position[label] for label in known.legend.labels), size - 1])
        matrix = np.zeros((size, size), np.int64)
        for window in known.windows:
            mapped = self.source.classes(grid, window, legend)
            true = reference.classes(grid, window, known.legend)
            matrix += error_matrix(own[mapped].ravel(), theirs[true].ravel(), size)
        if not matrix[:-1, :-1].any():
            raise InputError(
                f"{reference.subject} lies only where the map has no class. Check its place."
            )
        return matrix[:-1, :-1], labels

    def _matched(self, theirs: Counter[Label]) -> tuple[list[Label], dict[Label, int]]:
        labels = self.classes
        by_key: dict[str, int] = {}
        for spellings in ([self.names.get(label, label) for label in labels], labels):
            by_key |= {_key(spelling): at for at, spelling in enumerate(spellings)}
        if others := sorted(label for label in theirs if _key(label) not in by_key):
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
        by_key |= {_key(label): at for at, label in enumerate(others, start=len(labels))}
        return labels + others, {label: by_key[_key(label)] for label in theirs}

    def stratified_points(self, n_points: int, seed: int = 0) -> gpd.GeoDataFrame:
        """Random pixel centres within each mapped class, which the column `stratum` names."""
        labelled, n_classes = self.labelled, len(self.classes)
        if not 2 * n_classes <= n_points <= MOST_POINTS:
            raise InputError(
                f"--sample is {n_points}. For {n_classes} classes, "
                f"give {2 * n_classes} to {MOST_POINTS:,}."
            )
        pixels = np.array([labelled.counts[label] for label in labelled.legend.labels])
        wanted = allocate(n_points, pixels)
        limits, found = np.append((3 * wanted + 40) / pixels, 0), []
        # Far from the training lottery's rows, or the points would be the training pixels.
        shift = 2**31 + 1_000_003 * (seed % 2_000)
        for window in labelled.windows:
            classes = self.source.classes(labelled.grid, window, labelled.legend)
            top, left = (span.start for span in window)
            rows, columns, random_keys = draw(
                classes, top + shift, left, limits, np.zeros(len(limits), np.int64)
            )
            found.append((random_keys, classes[rows, columns], rows + top, columns + left))
        random_keys, strata, rows, columns = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(random_keys)
        chosen = np.concatenate(
            [order[strata[order] == at][:count] for at, count in enumerate(wanted)]
        )
        np.random.default_rng(seed).shuffle(chosen)  # so that the order hints at no class
        x, y = apply(labelled.grid.affine, columns[chosen] + 0.5, rows[chosen] + 0.5)
        stratum = np.array(self.classes)[strata[chosen]]
        return gpd.GeoDataFrame(
            {"stratum": stratum}, geometry=gpd.points_from_xy(x, y), crs=crs_of(labelled.grid).proj
        )


def _key(label: Label) -> str:
    return str(label) if isinstance(label, int) else normalise_name(label)
