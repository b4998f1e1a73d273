"""Hand a network to pgmpy."""

import warnings
from collections.abc import Sequence
from typing import Any

from stormgrid.bayes.network import Network


def to_pgmpy(network: Network, inputs: Sequence[str], labels: Sequence[Any], target: str) -> Any:
    """The network as a `DiscreteBayesianNetwork`, with states numbered from 0, lowest first."""
    with warnings.catch_warnings():  # pgmpy takes seconds to import, so only this pays for it
        warnings.simplefilter("ignore", FutureWarning)  # pgmpy's own imports raise these
        from pgmpy.factors.discrete import TabularCPD
        from pgmpy.models import DiscreteBayesianNetwork

    states = {name: list(range(n.n_states)) for name, n in zip(inputs, network.nodes, strict=True)}
    states[target] = list(labels)
    families: dict[str, tuple[list[str], Any]] = {target: ([], network.prior)}
    for name, node in zip(inputs, network.nodes, strict=True):
        parents = [target] if node.of_class else []
        if node.parent is not None:
            parents.append(inputs[node.parent])
        families[name] = parents, node.probabilities if node.of_class else node.probabilities[0]
    model = DiscreteBayesianNetwork()
    model.add_nodes_from(families)
    for name, (parents, table) in families.items():
        model.add_edges_from((parent, name) for parent in parents)
        values = table.reshape(-1, len(states[name])).T
        sizes = [len(states[p]) for p in parents]
        names = {variable: states[variable] for variable in (name, *parents)}
        model.add_cpds(TabularCPD(name, len(values), values, parents, sizes, state_names=names))
    return model
