"""Which pixels are water: by polygons, the QA band or an index."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads each of its parts on first use

from stormgrid.catalog.landsat import QA_PIXEL_PATTERNS, QA_PIXEL_WATER
from stormgrid.catalog.scenes import Mask, Scene
from stormgrid.cube.composite import Composite
from stormgrid.errors import InputError, listing
from stormgrid.grid.windows import Window, shape_of
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.zonal.study_area import StudyArea

POLYGONS, QA, INDEX = "polygons", "qa", "index"
EDGES = np.linspace(-1, 1, 101)
_LOWEST_WATER_PEAK = 0.15  # pavement and cloud peak near 0
_HIGHEST_THRESHOLD = 0.5  # any valley above it parts one kind of water from another
_SMOOTHING_BINS = 1.5


def qa_of(scene: Scene) -> Mask | None:
    return next((mask for mask in scene.masks if mask.patterns == QA_PIXEL_PATTERNS), None)


@dataclass(frozen=True)
class Finder:
    composite: Composite
    area: StudyArea
    source: str
    polygons: Ancillary | None = None
    threshold: float | None = None  # of the index

    @property
    def bands(self) -> list[str]:
        return list(self.composite.encodings)

    def check(self) -> None:
        has_index = "green" in self.bands and {"swir16", "nir08"} & {*self.bands}
        if self.source == INDEX and not has_index:
            raise InputError(
                f"The scenes have too few bands to find water by an index: {listing(self.bands)}. "
                "It needs green, and swir16 or nir08. Add them, or give `polygons` under [water]."
            )
        if len(self.bands) < 2:
            raise InputError(
                f"The scenes have too few bands to class water: {listing(self.bands)}. "
                "Give two or more."
            )
        if self.source == QA and not all(map(qa_of, self.composite.scenes)):
            raise InputError('`find` is "qa", but some scenes have no `qa_pixel`. Use "index".')

    def spectra(self, window: Window) -> np.ndarray:
        """The bands as (band, y, x), with NaN for nodata and outside the area."""
        stored, encodings = self.composite(window), self.composite.encodings
        values = np.array([each.decode(stored[name][0]) for name, each in encodings.items()])
        values[:, ~self.area.holds(window)] = np.nan
        return values

    def index(self, spectra: np.ndarray) -> np.ndarray:
        """MNDWI (Xu 2006), or else NDWI (McFeeters 1996). Dark water can read below zero."""
        names = "green", "swir16" if "swir16" in self.bands else "nir08"
        green, infrared = (spectra[self.bands.index(name)] for name in names)
        total = np.abs(green) + np.abs(infrared)
        return np.asarray((green - infrared) / np.where(total > 0, total, np.nan))

    def is_water(self, window: Window, spectra: np.ndarray) -> np.ndarray:
        grid, seen = self.composite.grid, np.isfinite(spectra).any(axis=0)
        if self.polygons:
            return seen & (self.polygons.presence(grid, window) == 1)
        if self.source == INDEX:
            return self.index(spectra) >= (self.threshold or 0)
        # Over several dates, cloud must not outvote water.
        lead = np.zeros(shape_of(window), np.int16)
        flagged = np.zeros(shape_of(window), bool)
        for mask in filter(None, map(qa_of, self.composite.touching(0, window))):
            flags, valid = mask.raster.read(grid, window)
            clear = valid & (flags != 0) & (flags.astype(np.uint16) & sum(mask.patterns) == 0)
            wet = clear & (flags.astype(np.uint16) & QA_PIXEL_WATER != 0)
            lead, flagged = lead + 2 * wet - clear, flagged | wet
        return seen & flagged & (lead >= 0)


def index_threshold(counts: np.ndarray) -> float | None:
    """The floor of the first valley between land and water, or None if water makes no peak.

    Otsu's method would split the land in two, because water is often a tiny share.
    """
    centres = (EDGES[1:] + EDGES[:-1]) / 2
    # In counts over the smoothing window, so that their noise is their square root.
    smoothed = scipy.ndimage.gaussian_filter1d(
        counts.astype(float), _SMOOTHING_BINS, mode="constant"
    )
    height = smoothed * 3.5 * _SMOOTHING_BINS
    peaks, about = scipy.signal.find_peaks(np.pad(height, 1), prominence=0)
    peaks, rise = peaks - 1, about["prominences"]
    peaks = peaks[(rise > 3 * np.sqrt(height[peaks])) & (rise > height[peaks] / 3)]
    land, water = (peaks[(centres[peaks] > _LOWEST_WATER_PEAK) == wet] for wet in (False, True))
    if not len(water) or not len(land):
        return 0.0 if len(water) else None
    between = np.arange(land[-1], water[height[water].argmax()])
    between = between[centres[between] < _HIGHEST_THRESHOLD]
    is_low = height[between] <= 1.2 * height[between].min() + 1
    start = int(is_low.argmax())
    stop = start + int(np.append(is_low[start:], False).argmin())
    return round(float(centres[between[start:stop]].mean()), 3)
