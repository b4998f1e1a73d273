"""Match each scene's histograms to a neighbour's, where the two overlap (Stefanov et al. 2001)."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import shapely

from stormgrid.catalog.scenes import Scene
from stormgrid.cube.composite import Composite
from stormgrid.cube.looks import Look, MatchingCurve
from stormgrid.cube.stack import combine
from stormgrid.errors import listing, warn
from stormgrid.grid.resample import View
from stormgrid.grid.shapes import outline
from stormgrid.grid.windows import Window, box_of, cover, whole
from stormgrid.io.remote.pools import concurrently

_PATCHES_ACROSS, _PATCH_PIXELS = 5, 128  # the overlap is sampled, not read whole
_FEWEST_PIXELS = 200
_QUANTILES = np.linspace(0.01, 0.99, 50)

Curves = dict[str, MatchingCurve]


def matched(composite: Composite) -> Composite:
    """The composite with its curves. Each period's clearest scene is kept as it is."""
    curves: dict[tuple[int, str], Curves] = {}
    for period, scenes in enumerate(composite.scenes_by_period):
        found = _match_outward(composite, list(scenes))
        curves |= {(period, scenes[at].id): own for at, own in found.items()}
    return replace(composite, curves=curves)


def _match_outward(composite: Composite, scenes: list[Scene]) -> dict[int, Curves]:
    """Grow from the clearest scene, always across the largest overlap not yet tried."""
    outlines = np.array([outline(scene.grid, composite.grid) for scene in scenes])
    done: dict[int, Curves] = {}
    untried: list[tuple[float, int, int]] = []
    apart = []

    def settle(at: int, curves: Curves) -> None:
        done[at] = curves
        shared = shapely.area(shapely.intersection(outlines, outlines[at]))
        untried.extend((-area, other, at) for other, area in enumerate(shared) if area > 0)
        untried.sort(reverse=True)

    while len(done) < len(scenes):
        if not untried:
            at = min(set(range(len(scenes))) - set(done))
            if done:  # the first scene is the reference, and needs no match
                apart.append(scenes[at].id)
            settle(at, {})
            continue
        _, at, reference = untried.pop()
        if at in done:
            continue
        if curves := _fit(composite, scenes[at], scenes[reference], done[reference]):
            settle(at, curves)
    if apart:
        names = listing(apart, most=3)
        warn(f"{names} share too little clear ground with other scenes to be matched.")
    return done


def _patches(scene: Scene, reference: Scene) -> list[Window]:
    """Windows of the reference's grid, spread over its overlap with the scene."""
    edge = outline(scene.grid, reference.grid)
    within = cover(shapely.intersection(edge, box_of(whole(reference.grid))).bounds)
    if within is None:
        return []
    rows, columns = map(_patch_spans, within)
    return list(product(rows, columns))


def _patch_spans(span: slice) -> list[slice]:
    edges = np.linspace(span.start, span.stop, _PATCHES_ACROSS + 1).astype(int).tolist()
    return [slice(a, min(a + _PATCH_PIXELS, b)) for a, b in pairwise(edges) if b > a]


def _fit(composite: Composite, scene: Scene, reference: Scene, its_curves: Curves) -> Curves:
    encodings, patches = composite.encodings, _patches(scene, reference)

    def read_both(patch: Window) -> list[dict[str, np.ndarray]]:
        view = View(reference.grid, patch)
        looks = Look(scene, encodings), Look(reference, encodings, its_curves)
        return [combine([look], view, encodings)[0] for look in looks]

    if scene.is_remote or reference.is_remote:
        pairs = concurrently("windows", read_both, patches)
    else:
        pairs = list(map(read_both, patches))
    if not pairs:
        return {}
    curves = {}
    for name, encoding in encodings.items():
        given = np.concatenate([bands[name].ravel() for bands, _ in pairs])
        wanted = np.concatenate([bands[name].ravel() for _, bands in pairs])
        both = encoding.valid(given) & encoding.valid(wanted)
        if both.sum() >= _FEWEST_PIXELS:
            curves[name] = _curve(given[both], wanted[both])
    return curves


def _curve(given: np.ndarray, wanted: np.ndarray) -> MatchingCurve:
    points, tie = np.unique(np.quantile(given, _QUANTILES), return_inverse=True)
    means = np.bincount(tie, np.quantile(wanted, _QUANTILES)) / np.bincount(tie)
    return MatchingCurve(points, means)
