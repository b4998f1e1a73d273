"""Spatial context: a pixel's class from the probabilities in two windows around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from stormgrid.landuse.kernels import FLOOR
from stormgrid.landuse.texture import TextureTable

WIDEST_WINDOW = 101


@dataclass(frozen=True)
class Context:
    """scores = weights x log2(each window's mean probabilities) + bias + texture, in bits."""

    windows: tuple[int, ...]  # odd sizes, in pixels
    weights: np.ndarray  # (class, window, class)
    bias: np.ndarray
    texture: tuple[TextureTable, ...] = ()

    @classmethod
    def plain(cls, size: int, n_classes: int) -> "Context":
        """A context that takes one window's mean as it is."""
        return cls((size,), np.eye(n_classes)[:, None], np.zeros(n_classes))

    @property
    def halo(self) -> int:
        return max(*self.windows, *(table.window.size for table in self.texture), 1) // 2

    def probabilities(self, logs: np.ndarray, more_bits: np.ndarray | float = 0) -> np.ndarray:
        """Turn (sample, window, class) `log_probabilities` into (sample, class) probabilities.

        Texture counts only through `more_bits`.
        """
        weights = self.weights.reshape(len(self.bias), -1)
        scores = logs.reshape(len(logs), -1) @ weights.T + self.bias
        return softmax((scores + more_bits) * np.log(2), axis=1)

    def to_dict(self) -> dict[str, Any]:
        texture = {"texture": [table.to_dict() for table in self.texture]} if self.texture else {}
        weights, bias = self.weights.tolist(), self.bias.tolist()
        return {"windows": self.windows, "weights": weights, "bias": bias, **texture}

    @classmethod
    def from_dict(cls, data: dict[str, Any], n_classes: int, n_inputs: int) -> "Context":
        """Rebuild a context, or raise ValueError if the kernel could not index it safely."""
        windows = tuple(data["windows"])
        weights = np.array(data["weights"], np.float64)
        bias = np.array(data["bias"], np.float64)
        if not 0 < len(windows) < 5 or not all(map(is_window, windows)):
            raise ValueError(f"its context needs windows of odd sizes up to {WIDEST_WINDOW}")
        fits = (weights.shape, bias.shape) == ((n_classes, len(windows), n_classes), (n_classes,))
        if not fits or not (np.abs(np.append(weights, bias)) < 1e6).all():
            raise ValueError("its context does not match its classes")
        texture = (TextureTable.from_dict(t, n_classes, n_inputs) for t in data.get("texture", ()))
        return cls(windows, weights, bias, tuple(texture))


def is_window(size: Any) -> bool:
    return type(size) is int and size % 2 == 1 and 0 < size <= WIDEST_WINDOW


def log_probabilities(sums: np.ndarray) -> np.ndarray:
    return np.log2(sums / np.maximum(sums.sum(axis=-1, keepdims=True), 1) + FLOOR)
