"""The estimator: one small table per input, summed. It is plain data, and part of a model."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from stormgrid.errors import InputError, listing
from stormgrid.grid.encoding import Encoding
from stormgrid.jit import every_count
from stormgrid.landuse.features.spec import Bands, CubeContents
from stormgrid.landuse.imperviousness.kernels import add_by_count, normalised_difference, to_steps

VEGETATION, LABELS = METHODS = "vegetation", "labels"
IMPERVIOUSNESS = "imperviousness"  # the attribute that says how a dataset's estimate was made
NDVI = ("nir08", "red")
N_STEPS = 2_048  # of a compiled table


@dataclass(frozen=True)
class Input:
    """One band, or the normalised difference of two."""

    bands: tuple[str, ...]
    step: int | None = 0  # along the cube's time axis; None takes the highest of all

    def values(self, bands: Bands, encodings: dict[str, Encoding]) -> np.ndarray:
        """The input as flat float32, with NaN for nodata."""
        stacks = [bands[name] for name in self.bands]
        if self.step is not None:
            stacks = [stack[self.step : self.step + 1] for stack in stacks]
        decoded = [encodings[n].decode(s).ravel() for n, s in zip(self.bands, stacks, strict=True)]
        values = decoded[0] if len(decoded) == 1 else normalised_difference(*decoded)
        n_dates = len(stacks[0])
        return values if n_dates == 1 else np.fmax.reduce(values.reshape(n_dates, -1))


@dataclass(frozen=True)
class Curve:
    """What one input adds to the share: straight between its knots, and level beyond them."""

    input: Input
    knots: tuple[float, ...]
    adds: tuple[float, ...]

    def table(self) -> np.ndarray:
        """The curve at even intervals from its first knot to its last, then NaN for nodata."""
        even = np.linspace(self.knots[0], self.knots[-1], N_STEPS)
        return np.append(np.interp(even, self.knots, self.adds), np.nan).astype(np.float32)

    def steps(self, values: np.ndarray) -> np.ndarray:
        per_unit = (N_STEPS - 1) / (self.knots[-1] - self.knots[0])
        return np.asarray(to_steps(values, self.knots[0], per_unit, N_STEPS))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        bands, period = tuple(map(str, data["input"]["bands"])), data["input"]["step"]
        knots, adds = (tuple(map(float, data[key])) for key in ("knots", "adds"))
        is_rising = len(knots) == len(adds) > 1 and (np.diff(knots) > 0).all()
        if not (is_rising and np.isfinite(knots + adds).all() and len(bands) in (1, 2)):
            raise ValueError("a table of its imperviousness is not understood")
        return cls(Input(bands, None if period is None else abs(int(period))), knots, adds)


@dataclass(frozen=True)
class ShareError:
    """How far the estimates lie from the truth, in shares from 0 to 1."""

    mean_absolute: float  # of a pixel
    bias: float
    shared: float  # the deviation of an error that the whole map has in common
    of_block: float  # the deviation of the mean over one block
    block_m2: float
    n_pixels: int  # that were held out; 0 if the figures are assumed

    def deviation(self, area_m2: np.ndarray) -> np.ndarray:
        """The deviation of the mean share over each of these areas."""
        n_blocks = np.maximum(area_m2 / self.block_m2, 1)
        return np.sqrt(self.shared**2 + self.of_block**2 / n_blocks)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        figures = {name: float(value) for name, value in dict(data).items() if name != "n_pixels"}
        if not (figures["block_m2"] > 0 and np.isfinite(list(figures.values())).all()):
            raise ValueError("the error of its imperviousness is not understood")
        return cls(**figures, n_pixels=int(data["n_pixels"]))


@dataclass(frozen=True)
class ImperviousnessEstimate:
    """What the loads need to know of a layer of estimates."""

    method: str
    error: ShareError

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        if data["method"] not in METHODS:
            raise ValueError(f"its imperviousness has the unknown method {data['method']!r}")
        return cls(data["method"], ShareError.from_dict(data["error"]))


@dataclass(frozen=True)
class ImperviousnessEstimator:
    """An estimator that knows nothing of classes. The loads decide which take its estimate."""

    method: str
    curves: tuple[Curve, ...]
    error: ShareError
    fallback: tuple[Curve, ...] = ()  # for pixels that lack a band of `curves`

    @property
    def estimate(self) -> ImperviousnessEstimate:
        return ImperviousnessEstimate(self.method, self.error)

    @property
    def bands(self) -> tuple[str, ...]:
        curves = self.curves + self.fallback
        return tuple(dict.fromkeys(band for curve in curves for band in curve.input.bands))

    def compile(self, cube: CubeContents) -> "CompiledEstimator":
        def fits(curves: tuple[Curve, ...]) -> bool:
            return bool(curves) and all(
                cube.encodings.keys() >= set(each.input.bands)
                and (each.input.step or 0) < cube.n_periods
                for each in curves
            )

        if not (usable := tuple(filter(fits, (self.curves, self.fallback)))):
            raise InputError(
                f"The model's imperviousness reads {listing(self.bands)}, and the scenes have "
                f"{listing(cube.encodings)}. Train again, or set `imperviousness = false`."
            )
        read = {band for curves in usable for each in curves for band in each.input.bands}
        return CompiledEstimator(usable, {n: e for n, e in cube.encodings.items() if n in read})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        curves, fallback = (tuple(map(Curve.from_dict, data[k])) for k in ("curves", "fallback"))
        if not curves:
            raise ValueError("its imperviousness has no tables")
        estimate = ImperviousnessEstimate.from_dict(data)
        return cls(estimate.method, curves, estimate.error, fallback)


@dataclass(frozen=True)
class CompiledEstimator:
    choices: tuple[tuple[Curve, ...], ...]  # a pixel takes the first that it has the bands for
    encodings: dict[str, Encoding]

    def __call__(self, bands: Bands) -> np.ndarray:
        """The share of each pixel, or NaN. Bands are (time, ...), as they are stored."""
        bands = {name: bands[name] for name in self.encodings}
        share = self._sum(self.choices[0], bands)
        for curves in self.choices[1:]:
            if (gaps := np.isnan(share)).any():
                share[gaps] = self._sum(curves, {n: band[:, gaps] for n, band in bands.items()})
        return share

    def _sum(self, curves: tuple[Curve, ...], bands: Bands) -> np.ndarray:
        total = np.zeros(next(iter(bands.values())).shape[1:], np.float32)
        for curve in curves:
            table, stored = self._tables[curve], bands[curve.input.bands[0]]
            by_count = self._by_count.get(curve)
            if by_count is not None and stored.dtype == self.encodings[curve.input.bands[0]].dtype:
                indices = stored[curve.input.step].ravel().view(f"u{stored.itemsize}")
                table = by_count
            else:
                indices = curve.steps(curve.input.values(bands, self.encodings))
            add_by_count(indices, table, total.reshape(-1))
        return total.clip(0, 1, out=total)

    @cached_property
    def _tables(self) -> dict[Curve, np.ndarray]:
        return {curve: curve.table() for curves in self.choices for curve in curves}

    @cached_property
    def _by_count(self) -> dict[Curve, np.ndarray]:
        """Tables with an entry for every count, so that small integers need no decoding."""
        tables = {}
        for curve, table in self._tables.items():
            encoding = self.encodings[curve.input.bands[0]]
            counts = every_count(np.dtype(encoding.dtype))
            if len(curve.input.bands) == 1 and curve.input.step is not None and counts is not None:
                tables[curve] = table[curve.steps(encoding.decode(counts))]
        return tables
