"""Factors on a table's runoff and concentrations, from a place's own samples.

In logarithms, a catchment's factor is the place's effect plus its own. Both are normal, with the
table's spreads, and so is each site's measured mean. The posterior is then exact.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from odc.geo.crs import CRS
from scipy import sparse

from stormgrid.grid.rasterize import Shapes
from stormgrid.loads.spread import Spread, site_variance

MONITORING = "monitoring"  # the attribute of a dataset of loads that holds them

_DEGREES_OF_FREEDOM, _ROUNDS = 4, 12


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

    Catchments may nest, so the ground is cut into parts that do not overlap.
    """

    spread: Spread
    part_m2: np.ndarray
    weights: np.ndarray  # (site, part): each part's share of what passes the site
    measured: Normal  # the logarithm of each site's mean over the table's

    @cached_property
    def _usual(self) -> np.ndarray:
        """The prior variance of the place's effect, and then of each part's."""
        return np.append(self.spread.place**2, site_variance(self.spread.site, self.part_m2))

    @cached_property
    def _design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.weights)), self.weights])

    @cached_property
    def _surprise(self) -> np.ndarray:
        """The measurements less their prior means, which are below 0 so factors average 1."""
        return np.asarray(self.measured.mean + self._design @ self._usual / 2)

    def _precision(self, prior: np.ndarray) -> np.ndarray:
        """The inverse covariance of the sites' measurements."""
        covariance = (self._design * prior) @ self._design.T + np.diag(self.measured.variance)
        return np.linalg.inv(covariance)

    @cached_property
    def _prior(self) -> np.ndarray:
        """The prior variances, wider for a part plainly unlike the rest, as under Student's t.

        So its many samples are believed, and one illicit discharge does not move a whole city.
        """
        prior = self._usual
        for _ in range(_ROUNDS):
            effects = prior * (self._design.T @ self._precision(prior) @ self._surprise)
            suggested = (_DEGREES_OF_FREEDOM * self._usual + effects**2) / (_DEGREES_OF_FREEDOM + 1)
            wider = np.append(self._usual[0], np.maximum(self._usual, suggested)[1:])
            if np.allclose(wider, prior, rtol=0.01):
                break
            prior = wider
        return prior

    @cached_property
    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the place's effect and the parts'."""
        across = self._design * self._prior
        gain = across.T @ self._precision(self._prior)
        return gain @ self._surprise - self._usual / 2, np.diag(self._prior) - gain @ across

    @cached_property
    def of_parts(self) -> Normal:
        """The logarithm of each part's factor, and last that of unmonitored ground."""
        mean, covariance = self.posterior
        own_variance = np.diag(covariance)[1:] + 2 * covariance[0, 1:]
        variance = covariance[0, 0] + np.append(own_variance, 0)
        return Normal(mean[0] + np.append(mean[1:], 0), variance)

    def without_each_site(self) -> Normal:
        """The logarithm of each site's factor, as the other sites predict it."""
        precision = self._precision(self._prior)
        own = np.diag(precision)
        widened = self._design**2 @ (self._prior - self._usual)
        variance = np.maximum(1 / own - self.measured.variance - widened, 0)
        return Normal(self.measured.mean - precision @ self._surprise / own, variance)

    def to_dict(self) -> dict[str, Any]:
        sites, parts = np.nonzero(self.weights)
        return {
            "weights": [sites.tolist(), parts.tolist(), self.weights[sites, parts].tolist()],
            "measured": [values.tolist() for values in self.measured],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], spread: Spread, part_m2: np.ndarray) -> Self:
        measured = Normal(*(np.array(values, float) for values in data["measured"]))
        sites, parts, values = data["weights"]
        weights = sparse.coo_array((values, (sites, parts)), (len(measured.mean), len(part_m2)))
        return cls(spread, part_m2, weights.toarray(), measured)


@dataclass(frozen=True)
class LocalFactors:
    parts: Shapes
    part_m2: np.ndarray
    spreads: dict[str, Spread]  # of every pollutant, and of the runoff
    evidence: dict[str, Evidence]  # of those that were sampled

    def of(self, quantity: str) -> np.ndarray:
        """Each part's factor, and last that of unmonitored ground."""
        return self._factors.get(quantity, np.ones(len(self.part_m2) + 1, np.float32))

    @cached_property
    def _factors(self) -> dict[str, np.ndarray]:
        return {
            name: each.of_parts.factor.astype(np.float32) for name, each in self.evidence.items()
        }

    def __cache_key__(self) -> Any:
        return self.parts, self._factors

    def to_json(self) -> str:
        data = {
            "crs": self.parts.crs.to_wkt(),
            "parts": shapely.to_wkb(self.parts.shapes, hex=True).tolist(),
            "part_m2": self.part_m2.tolist(),
            "evidence": {name: each.to_dict() for name, each in self.evidence.items()},
        }
        return json.dumps(data)

    @classmethod
    def from_json(cls, text: str, spreads: dict[str, Spread]) -> Self:
        data = json.loads(text)
        parts = Shapes(shapely.from_wkb(np.array(data["parts"], object)), CRS(data["crs"]))
        part_m2 = np.array(data["part_m2"], float)
        evidence = {
            name: Evidence.from_dict(each, spreads[name], part_m2)
            for name, each in data["evidence"].items()
        }
        return cls(parts, part_m2, spreads, evidence)
