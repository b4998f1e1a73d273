"""What a change of land use, or a practice, would do to the loads."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, check_choice, listing, warn
from stormgrid.grid.coordinates import describe_extent
from stormgrid.grid.shapes import shapes_to_pixels
from stormgrid.grid.windows import Window, box_of, shape_of, whole
from stormgrid.io.names import normalise_name
from stormgrid.io.vectors import describe_place, read_vector
from stormgrid.jit import take
from stormgrid.loads.levels import pollutant_index
from stormgrid.loads.model import Layers, LoadModel, Site
from stormgrid.zonal.kernels import coverage_fraction
from stormgrid.zonal.sums import ring_edges

_PUBLISHED_AS = {"n": "TN", "tn": "TN", "p": "TP", "tp": "TP", "tss": "TSS"} | dict.fromkeys(
    ("cu", "pb", "zn", "cd", "cr", "ni", "copper", "lead", "zinc"), "metals"
)


@dataclass(frozen=True)
class Selection:
    """Polygons, or else everywhere; and on these rows of the table, or else on all."""

    parts: shapely.STRtree | None  # in pixel coordinates, with no overlaps
    rows: tuple[int, ...] = ()

    def shares(self, window: Window, rows: np.ndarray) -> np.ndarray | None:
        """Of each pixel's ground; None if it does not reach the window."""
        if self.parts is None:
            shares = np.ones(shape_of(window), np.float32)
        elif len(near := np.sort(self.parts.query(box_of(window)))):
            edges, _ = ring_edges(self.parts.geometries[near])
            exact = coverage_fraction(edges, window[0].start, window[1].start, *shape_of(window))
            shares = exact.round(6).astype(np.float32)  # the last digits depend on the window
        else:
            return None
        return shares * np.isin(rows, self.rows) if self.rows else shares


def read_polygons(path: str, layer: str | None, grid: GeoBox) -> shapely.STRtree:
    frame = read_vector(path, "scenario layer", layer)
    shapes = shapes_to_pixels(frame.geometry.to_numpy(), CRS(frame.crs), grid)
    shapes = shapes[
        (shapely.get_dimensions(shapes) == 2) & shapely.intersects(shapes, box_of(whole(grid)))
    ]
    if not len(shapes):
        raise InputError(
            f"The scenario layer {frame.attrs['name']} ({describe_place(frame)}) has no polygon on "
            f"the area ({describe_extent(grid)}). Give outlines, and check their CRS."
        )
    return shapely.STRtree(
        shapely.get_parts(shapely.union_all(shapely.make_valid(shapes, method="structure")))
    )


def removal_rates(
    practice: str | None, given: Mapping[str, float], pollutants: Sequence[str]
) -> np.ndarray:
    """Per pollutant; NaN where no rate is known."""
    rates = np.full(len(pollutants), np.nan, np.float32)
    if practice:
        file = resources.files("stormgrid.loads") / "tables" / "practices.toml"
        practices = tomllib.loads(file.read_text(encoding="utf-8"))
        published = practices[check_choice(normalise_name(practice), practices, "practice")]
        rates[:] = [
            published.get(_PUBLISHED_AS.get(normalise_name(name)), np.nan) for name in pollutants
        ]
    for name, rate in given.items():
        rates[pollutant_index(pollutants, name)] = rate
    if unknown := [name for name, rate in zip(pollutants, rates, strict=True) if np.isnan(rate)]:
        warn(
            f"{practice or 'A practice'} has no removal rate for {listing(unknown)}, "
            "so what it removes of them is unknown. Give rates under `removal`."
        )
    return rates


@dataclass(frozen=True)
class Scenario:
    """Land use changes first. Then each practice treats what the earlier ones let through."""

    name: str
    changes: tuple[tuple[Selection, int], ...]  # to a row of the table
    practices: tuple[
        tuple[Selection, np.ndarray], ...
    ]  # the share of each pollutant that is removed

    def apply(
        self, model: LoadModel, window: Window, classes: np.ndarray, site: Site, layers: Layers
    ) -> tuple[np.ndarray, Layers]:
        """The new classes and layers. Where nothing changes, they are the ones given."""
        before, row_of = classes, model.join.row_indices
        # What was measured is of the old land use.
        rebuilt = replace(site, ground=site.ground._replace(impervious=None))
        for where, row in self.changes:
            if (shares := where.shares(window, take(row_of, before))) is not None:
                shares *= np.isfinite(layers["runoff"])
                new = model.of_rows(np.full(classes.shape, row, np.uint16), rebuilt)
                layers = {
                    name: _blend(values, new[name], shares) for name, values in layers.items()
                }
                classes = np.where(shares >= 0.5, np.uint16(model.join.rows.index(row)), classes)
        for where, removed in self.practices:
            if (shares := where.shares(window, take(row_of, classes))) is not None:
                load = layers["load"]
                treated = np.where(load == 0, load, load * (1 - removed[:, None, None]))
                layers = layers | {"load": _blend(load, treated, shares)}
        return classes, layers


def _blend(old: np.ndarray, new: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.where(shares == 0, old, np.where(shares == 1, new, old + (new - old) * shares))
