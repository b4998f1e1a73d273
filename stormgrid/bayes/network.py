"""A learned network, as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

MISSING = 0  # the state of a missing value; real states count from 1
MAX_STATES = 64
MAX_CLASSES = 256


@dataclass(frozen=True)
class Node:
    """One input. Its parents may be the class and one other input."""

    breaks: np.ndarray  # ascending float32; a value on a break belongs to the state above it
    parent: int | None
    probabilities: np.ndarray  # (class, parent's state, state); one parent state without a parent
    of_class: bool = True  # if not, every class has the same table

    @property
    def n_states(self) -> int:
        return len(self.breaks) + 1


@dataclass(frozen=True)
class Network:
    """The class prior and one node per input, in the inputs' order."""

    structure: str
    prior: np.ndarray
    nodes: tuple[Node, ...]

    def parents_first(self) -> list[int]:
        """The nodes' indices, each after its parent. Nodes on a cycle are left out."""
        order = [index for index, node in enumerate(self.nodes) if node.parent is None]
        for placed in order:  # the list grows as it is walked
            order.extend(index for index, node in enumerate(self.nodes) if node.parent == placed)
        return order

    def to_dict(self) -> dict[str, Any]:
        nodes = [
            {
                "breaks": node.breaks.tolist(),
                "parent": node.parent,
                "of_class": node.of_class,
                "probabilities": node.probabilities.tolist(),
            }
            for node in self.nodes
        ]
        return {"structure": self.structure, "prior": self.prior.tolist(), "nodes": nodes}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Network":
        """Rebuild a network, or raise ValueError if the kernels could not index it safely."""
        nodes = []
        for node in data["nodes"]:
            breaks, parent = np.array(node["breaks"], np.float32), node["parent"]
            probabilities = np.array(node["probabilities"], np.float64)
            nodes.append(Node(breaks, parent, probabilities, bool(node["of_class"])))
        network = cls(str(data["structure"]), np.array(data["prior"], np.float64), tuple(nodes))
        _check(network)
        return network


def _check(network: Network) -> None:
    n_classes = len(network.prior)
    if not 1 <= n_classes <= MAX_CLASSES:
        raise ValueError(f"it has {n_classes} classes, not 1 to {MAX_CLASSES}")
    _check_distribution(network.prior, (n_classes,), "the prior")
    whole = all(node.parent is None or type(node.parent) is int for node in network.nodes)
    if not network.nodes or not whole or len(network.parents_first()) != len(network.nodes):
        raise ValueError("its nodes do not form a tree")
    for index, node in enumerate(network.nodes):
        ascending = node.breaks.ndim == 1 and (np.diff(node.breaks) > 0).all()
        if not ascending or not np.isfinite(node.breaks).all() or node.n_states > MAX_STATES:
            raise ValueError(f"node {index} needs fewer than {MAX_STATES} ascending breaks")
        n_parent_states = 1 if node.parent is None else network.nodes[node.parent].n_states
        shape = (n_classes, n_parent_states, node.n_states)
        _check_distribution(node.probabilities, shape, f"node {index}")


def _check_distribution(values: np.ndarray, shape: tuple[int, ...], owner: str) -> None:
    if values.shape != shape or not (values > 0).all() or not np.allclose(values.sum(axis=-1), 1):
        raise ValueError(f"{owner} needs {shape} positive probabilities that sum to 1")
