"""A page's map: pictures, their legends, and the watersheds' outlines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import ArrayLike
from odc.geo.geobox import GeoBox
from pyproj import Transformer
from rasterio.features import rasterize

from stormgrid.grid.coordinates import pixel_sides_m
from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.loads.ranking import in_reading_order, leading_pollutant
from stormgrid.report import colours
from stormgrid.report.numbers import figure, percent, round_step
from stormgrid.report.pictures import paletted
from stormgrid.report.thumbnails import GAP, SHADES
from stormgrid.report.units import SI, DisplayUnits
from stormgrid.zonal.zones import Zones

LegendEntries = list[tuple[str, str]]
_MOST_VERTICES = 150_000
_MOST_OUTLINES, _MOST_RANKS = 5_000, 10
_MOST_IMAGE_BYTES = 8_000_000
_MOST_SHADES = 7
_SPECK = 2  # a zone under this many of a picture's pixels across is shaded by its box
_SHAPES_AT_ONCE = 10_000
_NUDGE_DEGREES = 1e-4
_NO_DATA = ("repeating-linear-gradient(45deg, #fff 0 3px, #ccd 3px 5px)", "no data")


@dataclass(frozen=True)
class DrawnZones:
    """Zones in the page's order. Indexing reads just the shapes asked for, in the grid's pixels."""

    zones: Zones
    order: np.ndarray
    stride: int  # of the grid's pixels in one of a picture's

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, which: Any) -> np.ndarray:
        return self.zones.sketches(self.order[which], self.stride / 2)

    def owners(self, shape: tuple[int, int]) -> np.ndarray:
        """The position of the zone at each pixel of a picture, or one past the last."""
        owners = np.full(shape, -1, np.int32)
        boxes = self.zones.boxes[self.order] / self.stride
        sides = (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
        drawn = np.flatnonzero(sides >= _SPECK)
        for start in range(0, len(drawn), _SHAPES_AT_ONCE):
            positions = drawn[start : start + _SHAPES_AT_ONCE]
            shapes = shapely.simplify(self[positions], self.stride / 2, preserve_topology=False)
            known = shapely.area(shapes) > 0
            if known.any():
                pairs = zip(shapes[known], positions[known].tolist(), strict=True)
                rasterize(pairs, out=owners, transform=Affine.scale(self.stride))
        specks = np.flatnonzero(sides < _SPECK)
        first = np.ceil(boxes[specks, :2] - 0.5).astype(int)  # the first pixel centre in each box
        for offset in np.ndindex(_SPECK, _SPECK):
            pixel = first + offset
            is_in = (pixel >= 0) & (pixel < shape[::-1]) & (pixel + 0.5 < boxes[specks, 2:])
            shown = is_in.all(axis=1)
            np.maximum.at(owners, (pixel[shown, 1], pixel[shown, 0]), specks[shown])
        return np.where(owners < 0, len(self), owners)


@dataclass
class MapView:
    grid: GeoBox
    stride: int  # of the grid's pixels in one of a picture's
    pollutants: Sequence[str]
    units: DisplayUnits = SI
    ranks_title: str = "Numbered on the map"
    outlines: list[str] = field(default_factory=list)
    layers: dict[str, dict[str, Any]] = field(default_factory=dict)  # then by pollutant, or ""
    images: list[str] = field(default_factory=list)
    places: list[list[Any]] = field(default_factory=list)  # name, x, y and side, largest first
    leaders: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by pollutant

    def __post_init__(self) -> None:
        grid, affine = self.grid, self.grid.affine
        height_m, width_m = pixel_sides_m(grid)
        across = width_m / height_m
        self.picture_height, self.picture_width = (-(-size // self.stride) for size in grid.shape)
        self.width, self.height = self.picture_width * across, self.picture_height
        self.aspect = float(np.clip(self.width / self.height, 0.7, 2.5))
        flip = f"-1 0 {self.height}" if affine.e > 0 else "1 0 0"
        self.placement = f"matrix({across:.6g} 0 0 {flip})"
        down, along = (slice(size // 2, size // 2 + 1) for size in grid.shape)
        self.metres_per_unit = float(
            np.sqrt(pixel_areas_m2(grid, (down, along)).item() / across) * self.stride
        )
        self.pollutant = leading_pollutant(self.pollutants) if self.pollutants else ""
        self._globe = Globe(grid)
        self._stretch = np.array([across, -1 if affine.e > 0 else 1]) / self.stride

    @property
    def north_degrees(self) -> float | None:
        """The direction of true north, in degrees clockwise from the top of the page."""
        right, down = self._globe.north() * self._stretch
        angle = float(np.degrees(np.arctan2(right, -down)))
        return round(angle, 1) if np.isfinite([right, down]).all() else None

    @property
    def lengths(self) -> list[tuple[str, float]]:
        """The scale bar's units, and the metres in each."""
        long, short = self.units.distance, self.units.length
        return [(long.label, 1000 / long.factor), (short.label, 1 / short.factor)]

    @property
    def choices(self) -> list[str]:
        return in_reading_order(self.pollutants)

    @property
    def load_units(self) -> dict[str, str]:
        return {name: self.units.mass(name).label for name in self.pollutants}

    @property
    def first(self) -> dict[str, Any]:
        """The layer that the page shows when it opens."""
        if not self.layers:
            return {"title": "", "legend": [], "image": None}
        versions = next(iter(self.layers.values()))
        return versions.get(self.pollutant) or next(iter(versions.values()))

    def add(
        self,
        name: str,
        title: str,
        legend: LegendEntries,
        image: str | None,
        pollutant: str = "",
        **more: Any,
    ) -> None:
        if image is not None and image not in self.images:
            if sum(map(len, self.images)) > _MOST_IMAGE_BYTES:
                return
            self.images.append(image)
        at = None if image is None else self.images.index(image)
        layer = {"title": title, "legend": [*legend, _NO_DATA], "image": at, **more}
        self.layers.setdefault(name, {})[pollutant] = layer

    def add_classes(self, name: str, classes: np.ndarray, names: Sequence[str]) -> None:
        n_pixels = np.bincount(classes.ravel(), minlength=len(names))[: len(names)]
        present = np.flatnonzero(n_pixels)[:GAP]
        table = np.full(2**16, GAP, np.uint8)
        table[present] = np.arange(len(present))
        palette = np.array(colours.class_colours(names))[present].tolist()
        legend = [(colour, names[at]) for colour, at in zip(palette, present, strict=True)]
        self.add(name, name, legend, paletted(table[classes], palette))

    def add_confidence(self, indices: np.ndarray) -> None:
        shades = colours.ramp(colours.CONFIDENCE, SHADES + 1)
        legend = [(shades[at], percent(at / SHADES)) for at in range(SHADES, -1, -SHADES // 4)]
        self.add("Confidence", "Chance that the class is right", legend, paletted(indices, shades))

    def add_watersheds(
        self,
        shapes: DrawnZones,
        names: Sequence[str],
        yields_by_pollutant: Mapping[str, ArrayLike],
        leaders_by_pollutant: Mapping[str, Sequence[int]],
        period: str = "",
    ) -> None:
        """Outline, name, mark and shade the watersheds, as the layer that the page opens on.

        Yields are per hectare. Leaders are positions, in rank order. All watersheds are shaded, but
        only the first 5,000 get outlines.
        """
        self.add_outlines(shapes[:_MOST_OUTLINES])
        self.add_names(shapes, names, leaders_by_pollutant)
        if not (yields_by_pollutant and len(shapes)):
            return
        self.layers = {"Watersheds": {}} | self.layers
        picture_shape = self.picture_height, self.picture_width
        owners = shapes.owners(picture_shape) if len(shapes) > _MOST_OUTLINES else None
        for name in sorted(yields_by_pollutant, key=lambda name: name != self.pollutant):
            factor, unit = self.units.yield_(name)
            indices, shades, legend = shade(
                factor * np.asarray(yields_by_pollutant[name], float), figure
            )
            title = f"{name} by watershed, {unit} {period}".strip()
            if owners is None:
                fills = [None if at == GAP else at for at in indices.tolist()]
                self.add("Watersheds", title, legend, None, name, shades=shades, fills=fills)
            else:
                picture = paletted(np.append(indices, np.uint8(GAP))[owners], shades)
                self.add("Watersheds", title, legend, picture, name)
        if not self.layers["Watersheds"]:  # the page had no room left
            del self.layers["Watersheds"]

    def drawn(self, zones: Zones, order: ArrayLike) -> DrawnZones:
        return DrawnZones(zones, np.asarray(order), self.stride)

    def add_names(
        self,
        shapes: DrawnZones,
        names: Sequence[str],
        leaders_by_pollutant: Mapping[str, Sequence[int]],
    ) -> None:
        """Name the shapes that lie on the map, and number the leaders."""
        self._shapes, self._names = shapes, names
        first = list(range(min(len(shapes), _MOST_OUTLINES)))
        _, points, sides = self._labels(first)
        self.places = [
            [str(names[at]), *points[at].tolist(), float(sides[at])]
            for at in np.argsort(-sides, kind="stable")
            if sides[at] > 0
        ]
        self.leaders = {name: self._numbered(own) for name, own in leaders_by_pollutant.items()}

    def number_zones(self, pollutant: str, zones: Sequence[int]) -> None:
        """Number these zones for a pollutant, in place of the leaders that `add_names` had."""
        positions = pd.Index(self._shapes.order).get_indexer(zones)
        self.leaders[pollutant] = self._numbered(positions.tolist())

    def _labels(self, positions: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each shape's name goes, in pixels and on the page, and the shape's side there."""
        shown = shapely.clip_by_rect(self._shapes[positions], 0, 0, *self.grid.shape.xy)
        pixels = _label_points(shown)
        points = (pixels * self._stretch + [0, self.height * (self._stretch[1] < 0)]).round(2)
        return pixels, points, np.sqrt(shapely.area(shown) * abs(self._stretch.prod())).round(2)

    def _numbered(self, positions: Sequence[int]) -> list[dict[str, Any]]:
        kept, leaders = list(positions)[:_MOST_RANKS], []
        for at, pixel, (x, y), side in zip(kept, *self._labels(kept), strict=True) if kept else ():
            place: dict[str, Any] = {"x": None, "y": None, "where": "not on the map"}
            if side > 0:
                place = {"x": float(x), "y": float(y), "where": self._globe.address(*pixel)}
            leaders.append({"name": str(self._names[at]), **place})
        return leaders

    def add_outlines(self, shapes: np.ndarray) -> None:
        """Add shapes in the grid's pixel coordinates, simplified to few enough vertices."""
        shapes = shapely.transform(shapes, lambda xy: xy / self.stride)
        tolerance = 0.15
        simple = shapely.simplify(shapes, tolerance)
        while shapely.get_num_coordinates(simple).sum() > _MOST_VERTICES and tolerance < 5:
            tolerance *= 2
            simple = shapely.simplify(shapes, tolerance)
        parts, owner = shapely.get_parts(simple, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        self.outlines = [""] * len(shapes)
        by_ring = np.split(points.round(2), np.flatnonzero(np.diff(ring)) + 1)
        for at, own in zip(owner[part], by_ring, strict=False):
            self.outlines[at] += "M" + " ".join(f"{v:g}" for v in own[:-1].ravel().tolist()) + "Z"


def _round_breaks(values: np.ndarray) -> list[float]:
    """Even breaks over the middle 96 % of the values, so that slivers do not set the scale."""
    low, high = np.percentile(values, [2, 98]).tolist()
    if high - low <= 1e-3 * abs(high):
        low, high = float(values.min()), float(values.max())
    if high - low <= 1e-3 * abs(high):
        return []
    width = round_step((high - low) / _MOST_SHADES)
    return (np.arange(np.floor(low / width) + 1, np.ceil(high / width)) * width).tolist()


def shade(
    values: np.ndarray, show: Callable[[float], str]
) -> tuple[np.ndarray, list[str], list[tuple[str, str]]]:
    """Return each value's shade number (GAP for nodata), the shades' colours, and the legend."""
    is_known = np.isfinite(values)
    if not is_known.any():
        return np.full(len(values), GAP, np.uint8), [], []
    breaks = _round_breaks(values[is_known])
    indices = np.where(is_known, np.digitize(values, breaks), GAP).astype(np.uint8)
    if not breaks:
        return indices, [colours.LOADS[1]], [(colours.LOADS[1], show(values[is_known].mean()))]
    shades = colours.ramp(colours.LOADS, len(breaks) + 1)
    texts = [
        f"under {show(breaks[0])}",
        *(f"{show(low)} to {show(high)}" for low, high in pairwise(breaks)),
        f"{show(breaks[-1])} or more",
    ]
    return indices, shades, list(zip(shades, texts, strict=True))[::-1]


def _label_points(shapes: np.ndarray) -> np.ndarray:
    """A point inside each shape: its centre if that is inside, and NaN for an empty shape."""
    points = shapely.centroid(shapes)
    is_outside = ~shapely.intersects(shapes, points)
    points[is_outside] = shapely.point_on_surface(shapes[is_outside])
    return shapely.bounds(points)[:, :2]


class Globe:
    """Converts between a grid's pixels and longitude and latitude."""

    def __init__(self, grid: GeoBox) -> None:
        self._grid = grid
        self._to_degrees = Transformer.from_crs(str(grid.crs), "EPSG:4326", always_xy=True)

    def _degrees(self, column: float, row: float) -> tuple[float, float]:
        return self._to_degrees.transform(*self._grid.pix2wld(column, row))

    def address(self, column: float, row: float) -> str:
        """Latitude and longitude, as a street map's search box takes them."""
        longitude, latitude = self._degrees(column, row)
        if not np.isfinite([longitude, latitude]).all():
            return ""
        longitude = (longitude + 180) % 360 - 180
        return (
            f"{abs(latitude):.4f}° {'S' if latitude < 0 else 'N'}, "
            f"{abs(longitude):.4f}° {'W' if longitude < 0 else 'E'}"
        )

    def north(self) -> np.ndarray:
        """The columns and rows of a short step to true north, from the grid's centre."""
        longitude, latitude = self._degrees(self._grid.width / 2, self._grid.height / 2)
        start, end = (
            self._grid.wld2pix(*self._to_degrees.transform(longitude, at, direction="INVERSE"))
            for at in (latitude, latitude + _NUDGE_DEGREES)
        )
        return np.subtract(end, start)
