"""The chunk function that turns a cube into classes."""

from dataclasses import dataclass

import numpy as np

from stormgrid.bayes.kernels import classes_and_confidence
from stormgrid.bayes.states import count_table, every_count, to_states
from stormgrid.bayes.tables import Tables, compile_network
from stormgrid.errors import InputError, listing, warn
from stormgrid.io.encoding import Encoding
from stormgrid.landuse.inputs import Bands, CubeContents, Input
from stormgrid.landuse.model import Model
from stormgrid.landuse.provenance import TrainedOn


@dataclass(frozen=True)
class Classifier:
    """A model compiled for one cube's encodings."""

    tables: Tables
    inputs: tuple[Input | None, ...]  # None where the cube lacks the input
    rules: tuple[np.ndarray, ...]  # for `to_states`
    encodings: dict[str, Encoding]
    trained_on: TrainedOn
    cube: CubeContents

    @classmethod
    def compile(cls, model: Model, cube: CubeContents) -> "Classifier":
        check_fit(model, cube)
        inputs = tuple(given if given in cube.inputs else None for given in model.inputs)
        rules = tuple(
            _rule(node.breaks, cube.encodings[given.band]) if given else node.breaks
            for given, node in zip(inputs, model.network.nodes, strict=True)
        )
        encodings = {given.band: cube.encodings[given.band] for given in inputs if given}
        return cls(compile_network(model.network), inputs, rules, encodings, model.trained_on, cube)

    def __call__(self, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class index and confidence."""
        self.trained_on.check_values(self.cube, bands)
        shape = next(iter(bands.values())).shape[1:]
        columns = []
        for given, rule in zip(self.inputs, self.rules, strict=True):
            if given is None:
                columns.append(np.full(np.prod(shape), np.nan, np.float32))
                continue
            counts = bands[given.band][given.step].reshape(-1)
            is_table = rule.dtype == np.uint8
            columns.append(counts if is_table else self.encodings[given.band].decode(counts))
        classes, confidence = classes_and_confidence(to_states(columns, self.rules), self.tables)
        return classes.reshape(shape), confidence.reshape(shape)


def _rule(breaks: np.ndarray, encoding: Encoding) -> np.ndarray:
    counts = every_count(np.dtype(encoding.dtype))
    return breaks if counts is None else count_table(breaks, encoding.decode(counts))


def check_fit(model: Model, cube: CubeContents) -> None:
    model.trained_on.check(cube)
    absent = [str(given) for given in model.inputs if given not in cube.inputs]
    if len(absent) == len(model.inputs):
        raise InputError(
            f"The model reads {listing(absent)}, and the scenes have none of them, only "
            f"{listing(map(str, cube.inputs))}. Train a model on these scenes."
        )
    if absent:
        warn(f"The scenes lack {listing(absent)}, so the model classifies from its other bands.")
