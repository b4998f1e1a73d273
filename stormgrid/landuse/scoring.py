"""A network, ready for pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stormgrid.bayes import kernels
from stormgrid.bayes.network import Network
from stormgrid.bayes.states import count_table, to_states
from stormgrid.bayes.tables import Tables, compile_network
from stormgrid.io.encoding import FLOAT32, Encoding
from stormgrid.jit import every_count

Columns = Sequence[np.ndarray]  # one flat array per input


@dataclass(frozen=True)
class Scorer:
    tables: Tables
    rules: tuple[np.ndarray, ...]  # for `to_states`
    encodings: tuple[Encoding, ...]

    @classmethod
    def of(cls, network: Network, encodings: Sequence[Encoding] | None = None) -> "Scorer":
        """Without encodings, it reads float values."""
        encodings = encodings or [FLOAT32] * len(network.nodes)
        rules = (_rule(node.breaks, e) for node, e in zip(network.nodes, encodings, strict=True))
        return cls(compile_network(network), tuple(rules), tuple(encodings))

    def _states(self, columns: Columns) -> np.ndarray:
        ready = [
            column if rule.dtype == np.uint8 else encoding.decode(column)
            for column, rule, encoding in zip(columns, self.rules, self.encodings, strict=True)
        ]
        return to_states(ready, self.rules)

    def shares(self, columns: Columns) -> np.ndarray:
        """(class, pixel) probabilities."""
        return kernels.posteriors(self._states(columns), self.tables)

    def best(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class, and its probability."""
        return kernels.classes_and_confidence(self._states(columns), self.tables)


def _rule(breaks: np.ndarray, encoding: Encoding) -> np.ndarray:
    counts = every_count(np.dtype(encoding.dtype))
    return breaks if counts is None else count_table(breaks, encoding.decode(counts))
