"""Factors on a table's runoff and concentrations, from a place's own samples.

In logarithms, the factor of sampled ground is the place's effect on its kind of land, plus its
catchment's own. Other ground has the first alone. The effects are independent and normal, with the
table's spreads, and so is each site's measured mean. The posterior is then normal too.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from odc.geo.crs import CRS

from stormgrid.errors import listing, warn
from stormgrid.grid.overlay import polygons_in
from stormgrid.grid.rasterize import Shapes
from stormgrid.grid.shapes import boxes_meeting
from stormgrid.loads.land_kinds import KINDS
from stormgrid.loads.spread import Spread, site_variance
from stormgrid.zonal.zones import Zones

MONITORING = "monitoring"  # the attribute of a dataset of loads that holds them

_DEGREES_OF_FREEDOM, _ROUNDS = 4, 12
_MOST_STEPS, _SETTLED = 60, 2e-4  # of the search for the factors of mixed catchments
_ROUGH = 0.02  # of a total


class Normal(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray

    @property
    def factor(self) -> np.ndarray:
        """The mean of the variable's exponential."""
        return np.asarray(np.exp(self.mean + self.variance / 2))


@dataclass(frozen=True)
class Evidence:
    """What the sites say of one quantity: the runoff, or a pollutant's concentration.

    Catchments may nest, so the ground is cut into parts that do not overlap. The effects are in
    the order of the kinds of land, and then of the parts.
    """

    spread: Spread
    part_m2: np.ndarray
    weights: np.ndarray  # (site, part, kind): the share of what passes the site from such ground
    measured: Normal  # the logarithm of each site's long-run mean over the table's
    plain: np.ndarray | None = None  # the same of its samples' plain mean; see `_scatter`

    @classmethod
    def of(
        cls,
        spread: Spread,
        part_m2: np.ndarray,
        shares: np.ndarray,
        measured: Normal,
        plain: np.ndarray,
    ) -> Self:
        """The evidence of sites at which loads mix, in the table's (site, part, kind) `shares`.

        It is loads that add up at a site, and not their logarithms. So the weights and the
        measurements are made linear about the factors found so far, until those settle.
        """
        evidence, logs = cls(spread, part_m2, shares, measured, plain), np.zeros(shares.shape[1:])
        if np.count_nonzero(shares) == len(shares):
            return evidence
        pace, last = np.ones_like(logs), np.zeros_like(logs)
        for _ in range(_MOST_STEPS):
            step = np.where(shares.any(axis=0), evidence.log_factors[:-1] - logs, 0)
            if np.abs(step).max() < _SETTLED:
                break
            # Sites that contradict each other make full steps swing to and fro.
            pace, last = np.minimum(pace * np.where(step * last < 0, 0.5, 1.2), 1), step
            logs = logs + pace * np.clip(step, -1, 1)
            passing = shares * np.exp(logs)
            total = passing.sum(axis=(1, 2))
            weights = passing / total[:, None, None]
            excess = np.log(total) - (weights * logs).sum(axis=(1, 2)) + evidence._gain_by_mixing
            linear = Normal(measured.mean - excess, measured.variance)
            evidence = cls(spread, part_m2, weights, linear, plain - excess)
        return evidence

    @property
    def n_kinds(self) -> int:
        return int(self.weights.shape[2])

    @cached_property
    def _usual(self) -> np.ndarray:
        """The prior variance of each effect."""
        of_kinds = np.full(self.n_kinds, self.spread.place**2)
        return np.append(of_kinds, site_variance(self.spread.site, self.part_m2))

    @cached_property
    def _of_kinds(self) -> np.ndarray:
        return np.asarray(self.weights.sum(axis=1))

    @cached_property
    def _design(self) -> np.ndarray:
        return np.hstack([self._of_kinds, self.weights.sum(axis=2)])

    def _by_ground(self, of_effects: np.ndarray) -> np.ndarray:
        """Add (..., effect) values up as (..., part, kind). The last part is unsampled ground."""
        of_kinds, of_parts = np.split(of_effects, [self.n_kinds], axis=-1)
        of_parts = np.concatenate([of_parts, np.zeros_like(of_kinds[..., :1])], axis=-1)
        return np.asarray(of_kinds[..., None, :] + of_parts[..., None])

    def _precision(self, prior: np.ndarray) -> np.ndarray:
        """The inverse covariance of the sites' measurements."""
        covariance = (self._design * prior) @ self._design.T + np.diag(self.measured.variance)
        return np.linalg.inv(covariance)

    @cached_property
    def _scatter(self) -> np.ndarray:
        """How much of the scatter that the table expects is seen in each kind of land, 0 to 1.

        A mean lies above the typical storm and the typical site, by more the more they scatter.
        That allowance is made only as far as the sites do scatter about the table, so samples
        that average what it predicts change nothing. The first row is of all the sites, and each
        later one leaves a site out.
        """
        n_sites = len(self.weights)
        if self.plain is None:
            return np.ones((1 + n_sites, self.n_kinds))
        precision = self._precision(self._usual)
        scaled = precision @ self.plain
        without = scaled - precision * (scaled / np.diag(precision))[:, None]
        counted = np.vstack([np.ones(n_sites), 1 - np.eye(n_sites)])
        squares = (np.vstack([scaled, without]) * self.plain * counted) @ self._of_kinds
        return np.clip(squares / np.maximum(counted @ self._of_kinds, 1e-12), 0, 1)

    def _surprise(self, scatter: np.ndarray) -> np.ndarray:
        """The measurements less their prior means, which are below 0 so factors average 1."""
        plain = self.measured.mean if self.plain is None else self.plain
        allowance = self.measured.mean - plain + self._design @ self._usual / 2
        return np.asarray(plain + scatter @ self._of_kinds.T * allowance)

    @cached_property
    def _prior(self) -> np.ndarray:
        """The prior variances, wider for a part plainly unlike the rest, as under Student's t.

        So its many samples are believed, and one illicit discharge does not move a whole city.
        """
        prior, surprise = self._usual, self._surprise(self._scatter[0])
        for _ in range(_ROUNDS):
            effects = prior * (self._design.T @ (self._precision(prior) @ surprise))
            suggested = (_DEGREES_OF_FREEDOM * self._usual + effects**2) / (_DEGREES_OF_FREEDOM + 1)
            wider = np.maximum(self._usual, suggested)
            wider[: self.n_kinds] = self._usual[: self.n_kinds]
            if np.allclose(wider, prior, rtol=0.01):
                break
            prior = wider
        return prior

    @cached_property
    def _gain(self) -> np.ndarray:
        """(effect, site): how far each effect follows each site's surprise."""
        return np.asarray((self._design * self._prior).T @ self._precision(self._prior))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The posterior covariance of the effects."""
        return np.asarray(np.diag(self._prior) - self._gain @ (self._design * self._prior))

    @cached_property
    def _variances(self) -> np.ndarray:
        """(part, kind): the posterior variance of the logarithm of each factor."""
        variances = self._by_ground(np.diag(self.covariance))
        variances[:-1] += 2 * self.covariance[self.n_kinds :, : self.n_kinds]
        return variances

    @cached_property
    def log_factors(self) -> np.ndarray:
        """(part, kind): the logarithm of each mean factor. The last part is unsampled ground."""
        scatter = self._scatter[0]
        effects = self._by_ground(self._gain @ self._surprise(scatter))
        return np.asarray(effects + scatter * (self._variances - self._by_ground(self._usual)) / 2)

    @property
    def _gain_by_mixing(self) -> np.ndarray:
        """What the doubt about a site's separate sources adds to the logarithm of their sum."""
        apart = (self.weights * self._variances[:-1]).sum(axis=(1, 2))
        together = (self._design @ self.covariance * self._design).sum(axis=1)
        return np.asarray(self._of_kinds @ self._scatter[0] * (apart - together) / 2)

    @cached_property
    def unlearned(self) -> np.ndarray:
        """How much of the table's deviation is left in each part's whole load, 0 to 1."""
        passing, n_kinds = self.weights.sum(axis=0), self.n_kinds
        mix = passing / np.maximum(passing.sum(axis=1, keepdims=True), 1e-12)
        with_kinds = mix @ self.covariance[:n_kinds, :n_kinds]
        with_kinds += 2 * self.covariance[n_kinds:, :n_kinds]
        left = (mix * with_kinds).sum(axis=1) + np.diag(self.covariance)[n_kinds:]
        return np.sqrt(np.clip(left / (self.spread.place**2 + self._usual[n_kinds:]), 0, 1))

    def without_each_site(self, shares: np.ndarray) -> Normal:
        """The logarithm of each site's factor as the others predict it, at the table's `shares`."""
        precision, gain, scatter = self._precision(self._prior), self._gain.T, self._scatter[1:]
        own, surprises = np.diag(precision), self._surprise(scatter)
        effects = surprises @ gain - gain * ((precision * surprises).sum(axis=1) / own)[:, None]
        # A part's prior was widened on the word of the site that it weighs most in.
        is_nearest = self._design == self._design.max(axis=0)
        widened = is_nearest * (self._prior - self._usual)
        variances = self._variances + self._by_ground(gain) ** 2 / own[:, None, None]
        learned = np.minimum(variances - self._by_ground(widened + self._usual), 0)
        logs = self._by_ground(effects) + scatter[:, None] * learned / 2
        factor = (shares * np.exp(logs[:, :-1])).sum(axis=(1, 2))
        variance = 1 / own - self.measured.variance - (self._design**2 * widened).sum(axis=1)
        own_kinds = (shares * is_nearest[:, self.n_kinds :, None]).sum(axis=1)
        variance = np.maximum(variance, 0) + as_one(own_kinds * np.sqrt(variances[:, -1]))
        return Normal(np.log(factor) - variance / 2, variance)

    def to_dict(self) -> dict[str, Any]:
        places = np.nonzero(self.weights)
        return {
            "weights": [*(each.tolist() for each in places), self.weights[places].tolist()],
            "measured": [values.tolist() for values in self.measured],
            "plain": None if self.plain is None else self.plain.tolist(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], spread: Spread, part_m2: np.ndarray) -> Self:
        """Read what `to_dict` gave. Mosaics that know no kinds of land count as having one."""
        measured = Normal(*(np.array(values, float) for values in data["measured"]))
        sites, parts, *kinds, values = data["weights"]
        weights = np.zeros((len(measured.mean), len(part_m2), len(KINDS) if kinds else 1))
        weights[sites, parts, kinds[0] if kinds else 0] = values
        plain = None if data.get("plain") is None else np.array(data["plain"], float)
        return cls(spread, part_m2, weights, measured, plain)


def as_one(deviations: np.ndarray) -> np.ndarray:
    """What the variance of a sum gains if its (..., kind) terms err together, and not apart.

    Samples of one kind of land teach nothing of another. But a mix of kinds is no surer for that,
    as the table's spread between places is of whole catchments.
    """
    return np.asarray(deviations.sum(axis=-1) ** 2 - (deviations**2).sum(axis=-1))


class SampledLand(NamedTuple):
    """The classes of the map that the samples were set against."""

    kinds: np.ndarray  # of each class, as a position in `KINDS`
    area_m2: np.ndarray  # (part, class)


@dataclass(frozen=True)
class LocalFactors:
    parts: Shapes
    part_m2: np.ndarray
    spreads: dict[str, Spread]  # of every pollutant, and of the runoff
    evidence: dict[str, Evidence]  # of those that were sampled
    land: SampledLand | None = None  # mosaics of earlier releases lack it

    def of(self, quantity: str, parts: np.ndarray | None, kinds: np.ndarray) -> np.ndarray:
        """The factor on ground of these kinds in these parts. -1 or None is unsampled ground."""
        if quantity not in self._factors:
            return np.ones(kinds.shape, np.float32)
        return np.asarray(self._factors[quantity][-1 if parts is None else parts, kinds])

    @cached_property
    def _factors(self) -> dict[str, np.ndarray]:
        return {
            name: np.exp(each.log_factors).astype(np.float32)
            for name, each in self.evidence.items()
        }

    def warn_of_blurred_edges(self, zones: Zones) -> None:
        """Warn of zones whose totals are rough if made from pixels, which mix two sets of factors.

        Where a zone's edge runs with a catchment's, about a sixth of each pixel on it is swapped.
        """
        if zones.are_cells or not self._factors:
            return
        parts = self.parts.on(zones.grid).geometries
        corners, owner = shapely.get_coordinates(parts, return_index=True)
        cutting = parts[np.unique(owner[np.abs(corners - corners.round()).max(axis=1) > 1e-3])]
        if not len(cutting):
            return
        edges = shapely.union_all(shapely.boundary(polygons_in(cutting)[0])).buffer(1)
        near = np.flatnonzero(boxes_meeting(zones.boxes, edges.bounds))
        shapes = zones.in_pixels(near)
        swapped = shapely.length(shapely.intersection(shapely.boundary(shapes), edges)) / 6
        contrast = max((each.max(0) / each.min(0)).max() for each in self._factors.values()) - 1
        if len(rough := near[swapped * contrast > _ROUGH * shapely.area(shapes)]):
            warn(
                f"The totals of {listing((zones.names[at] for at in rough), most=5)} may be over "
                f"{_ROUGH:.0%} off: pixels on their edges mix a sampled catchment's factors with "
                "those beside it. A run with these watersheds and samples has exact totals."
            )

    def __cache_key__(self) -> Any:
        return self.parts, self._factors

    def to_json(self) -> str:
        data = {
            "crs": self.parts.crs.to_wkt(),
            "parts": shapely.to_wkb(self.parts.shapes, hex=True).tolist(),
            "part_m2": self.part_m2.tolist(),
            "evidence": {name: each.to_dict() for name, each in self.evidence.items()},
            "land": self.land and [values.tolist() for values in self.land],
        }
        return json.dumps(data)

    @classmethod
    def from_json(cls, text: str, spreads: dict[str, Spread]) -> Self:
        data = json.loads(text)
        shapes = shapely.from_wkb(np.array(data["parts"], object))
        parts = Shapes(shapes, CRS(data["crs"]), keeps_slivers=False)
        part_m2 = np.array(data["part_m2"], float)
        evidence = {
            name: Evidence.from_dict(each, spreads[name], part_m2)
            for name, each in data["evidence"].items()
        }
        land = SampledLand(*map(np.array, data["land"])) if data.get("land") else None
        return cls(parts, part_m2, spreads, evidence, land)
