"""A trained model, and the plain JSON file that holds it."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from stormgrid._version import __version__
from stormgrid.accuracy.matrix import check_figures
from stormgrid.bayes.library import to_pgmpy
from stormgrid.bayes.network import Network
from stormgrid.errors import InputError
from stormgrid.io.storage.files import json_bytes, read_text
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.zarr.schema import NOTE, noted
from stormgrid.landuse.classifiers.gaussian import Signatures
from stormgrid.landuse.compatibility import TrainedOn
from stormgrid.landuse.context import Context
from stormgrid.landuse.features.spec import Feature
from stormgrid.landuse.imperviousness.estimator import ImperviousnessEstimator
from stormgrid.landuse.legend import LARGEST_CODE, Label, Legend
from stormgrid.landuse.map_error import MapError
from stormgrid.landuse.stored_rows import StoredRows, rows_from_list, rows_to_list

FORMAT_VERSION = 2  # adds texture, steps and imperviousness, which 0.1 would pass over
_FORMAT = "stormgrid-model"
_MOST_MB = 200
_TARGET = "land_use"


class ChainedModel(NamedTuple):
    """A later classifier of a hierarchy."""

    name: str
    within: tuple[Label, ...]  # it decides again where the map so far has one of these
    model: "Model"
    settings: dict[str, Any]  # that it was trained with

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"model": self.model.to_dict()}

    @classmethod
    def from_dict(cls, data: dict[str, Any], labels: tuple[Label, ...]) -> "ChainedModel":
        model = model_from_dict(data["model"])
        if not set(model.legend.labels) <= set(labels):
            raise ValueError(f"its step {data['name']!r} gives classes that it lacks")
        return cls(str(data["name"]), tuple(data["within"]), model, dict(data["settings"]))


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A land-use classifier. Get one from `train` or `load_model`, and give it to `classify`.

    `save(path)` writes it as JSON, `explain()` ranks its inputs, `per_pixel()` drops its spatial
    context, and `to_pgmpy()` gives its network.

    Parameters
    ----------
    accuracy : dict
        The held-out figures, as fractions.
    legend : Legend
        The classes, as `legend.labels`.
    estimator, context, inputs, imperviousness, steps, direct, direct_levels
        What was learned. These may change form between releases.
    n_samples, information_bits, trained_on, note, map_errors, rows
        What it was learned from, and how well. These may change form too.

    Examples
    --------
    >>> import stormgrid
    >>> model = stormgrid.load_model("out/model.json")
    >>> isinstance(model, stormgrid.Model), model.legend.labels
    (True, (11, 22, 41, 82))
    """

    estimator: Network | Signatures  # the per-pixel classifier
    context: Context | None
    inputs: tuple[Feature, ...]
    legend: Legend
    n_samples: int
    accuracy: dict[str, Any]
    information_bits: tuple[float, ...]  # each input's mutual information with the class
    trained_on: TrainedOn
    note: str | None = None
    map_errors: dict[str, MapError] = field(default_factory=dict)  # "per_pixel" and "final"
    direct: dict[str, "Model"] = field(default_factory=dict)  # of load levels, by pollutant
    direct_levels: dict[str, dict[Label, int]] = field(default_factory=dict)  # that those learned
    rows: StoredRows = field(default_factory=dict)  # that the user gave its labels
    imperviousness: ImperviousnessEstimator | None = None
    steps: tuple[ChainedModel, ...] = ()

    @property
    def method(self) -> str:
        return "bayes_net" if isinstance(self.estimator, Network) else self.estimator.method

    @property
    def network(self) -> Network:
        if not isinstance(self.estimator, Network):
            raise InputError(
                f'A model of the method {self.method} has no network. Train with "bayes_net".'
            )
        return self.estimator

    @property
    def map_error(self) -> MapError | None:
        return self.map_errors.get("final" if self.context else "per_pixel")

    @property
    def has_texture(self) -> bool:
        own = bool(self.context and self.context.texture)
        return own or any(model.has_texture for model in self.direct.values())

    def __cache_key__(self) -> Any:
        """Everything that the model's map depends on."""
        own = self.estimator.to_dict(), self.context, self.inputs, self.legend, self.trained_on
        return (*own, *((each.within, each.model) for each in self.steps))

    def __repr__(self) -> str:
        return (
            f"<stormgrid model: {self.method}, inputs {list(map(str, self.inputs))}, "
            f"classes {list(self.legend.labels)}>"
        )

    def explain(self) -> list[dict[str, Any]]:
        """Each input, what it depends on and what it tells about the class, best first."""
        rows: list[dict[str, Any]] = []
        for at, (given, bits) in enumerate(zip(self.inputs, self.information_bits, strict=True)):
            states, parents = None, [_TARGET]
            if isinstance(self.estimator, Network):
                node = self.estimator.nodes[at]
                above = [] if node.parent is None else [str(self.inputs[node.parent])]
                states, parents = node.n_states, [_TARGET, *above] if node.of_class else above
            row = {"input": str(given), "mutual_information_bits": bits}
            rows.append(row | {"states": states, "parents": parents})
        return sorted(rows, key=lambda row: -row["mutual_information_bits"])

    def to_pgmpy(self) -> Any:
        """The per-pixel network as a pgmpy `DiscreteBayesianNetwork`, whose target is "land_use".

        An input's states are numbered from 0, and `network.nodes[i].breaks` lie between them.
        """
        return to_pgmpy(self.network, list(map(str, self.inputs)), self.legend.labels, _TARGET)

    def per_pixel(self) -> "Model":
        """The same model without its spatial context."""
        accuracy = self.accuracy | self.accuracy.get("per_pixel", {})
        return replace(self, context=None, accuracy=accuracy)

    def save(self, path: str | Path) -> None:
        """Write the model as JSON, for `load_model` or a pipeline's `model` key."""
        storage_path(path).write(json_bytes(self.to_dict(), indent=None))

    def to_dict(self) -> dict[str, Any]:
        kind = "network" if isinstance(self.estimator, Network) else "signatures"
        needs_format_2 = self.has_texture or self.steps or self.imperviousness
        return {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION if needs_format_2 else 1,
            "written_by": f"stormgrid {__version__}",
            **noted(self.note),
            "classes": list(self.legend.labels),
            "inputs": [asdict(given) for given in self.inputs],
            "trained_on": asdict(self.trained_on),
            "samples": self.n_samples,
            "accuracy": self.accuracy,
            "information_bits": self.information_bits,
            "context": self.context and self.context.to_dict(),
            kind: self.estimator.to_dict(),
            "map_errors": {name: error.to_dict() for name, error in self.map_errors.items()},
            "direct": {name: model.to_dict() for name, model in self.direct.items()},
            "direct_levels": {name: list(of.items()) for name, of in self.direct_levels.items()},
            "table_rows": rows_to_list(self.rows),
            **({"steps": [each.to_dict() for each in self.steps]} if self.steps else {}),
            **({"imperviousness": self.imperviousness.to_dict()} if self.imperviousness else {}),
        }


def load_model(path: str | Path) -> Model:
    """Read a saved model. The file is data: nothing in it is run.

    Parameters
    ----------
    path : str or Path
        A `model.json`, from a run, from `stormgrid train` or from `Model.save`. It may be a URL.

    Returns
    -------
    Model
        What `classify` takes. Its `accuracy` holds the held-out figures, as fractions.

    Examples
    --------
    >>> import stormgrid
    >>> stormgrid.load_model("out/model.json").method
    'bayes_net'
    """
    text = read_text(path, "model file", _MOST_MB)
    try:
        document = json.loads(text, parse_constant=_refuse)
        if document["format"] != _FORMAT:
            raise ValueError(f"its format is {document['format']!r}")
        if document["format_version"] <= FORMAT_VERSION:
            return model_from_dict(document)
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"The model file {path} is damaged, or is not a stormgrid model: {reason}. "
            "Give the model.json of a finished run, or train again."
        ) from None
    raise InputError(
        f"The model file {path} has format version {document['format_version']}, and this "
        f"stormgrid reads up to {FORMAT_VERSION}. Upgrade stormgrid."
    )


def _read_each(read: Callable[[Any], Any], by_name: Any) -> dict[str, Any]:
    return {str(name): read(value) for name, value in dict(by_name).items()}


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


def model_from_dict(document: dict[str, Any]) -> Model:
    estimator: Network | Signatures
    if "signatures" in document:
        estimator = Signatures.from_dict(document["signatures"])
        n_classes, n_inputs = estimator.n_classes, estimator.means.shape[1]
    else:
        estimator = Network.from_dict(document["network"])
        n_classes, n_inputs = len(estimator.prior), len(estimator.nodes)
    inputs = tuple(map(Feature.from_dict, document["inputs"]))
    labels = tuple(document["classes"])
    numbered = all(type(label) is int and abs(label) <= LARGEST_CODE for label in labels)
    if not numbered and not all(isinstance(label, str) for label in labels):
        raise ValueError("its classes are neither all whole numbers nor all text")
    if not len(set(labels)) == len(labels) == n_classes:
        raise ValueError("its classes do not match its network")
    bits = tuple(map(float, document["information_bits"]))
    if not len(inputs) == len(bits) == n_inputs:
        raise ValueError("its inputs do not match its network")
    accuracy = dict(document["accuracy"])
    for figures in (accuracy, accuracy | accuracy.get("per_pixel", {})):
        check_figures(figures, len(labels))
    if not isinstance(accuracy["split"], dict | None):
        raise ValueError("its split is not understood")
    context, note = document["context"], document.get(NOTE)
    return Model(
        estimator=estimator,
        context=None if context is None else Context.from_dict(context, len(labels), len(inputs)),
        inputs=inputs,
        legend=Legend(labels),
        n_samples=int(document["samples"]),
        accuracy=accuracy,
        information_bits=bits,
        trained_on=TrainedOn.from_dict(document["trained_on"]),
        note=note and str(note),
        map_errors=_read_each(MapError.from_dict, document["map_errors"]),
        direct=_read_each(model_from_dict, document["direct"]),
        direct_levels=_read_each(dict, document.get("direct_levels", {})),
        steps=tuple(ChainedModel.from_dict(each, labels) for each in document.get("steps", ())),
        rows=rows_from_list(document.get("table_rows", [])),
        imperviousness=ImperviousnessEstimator.from_dict(document["imperviousness"])
        if "imperviousness" in document
        else None,
    )
