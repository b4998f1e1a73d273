"""The classes of a map. Kernels know a class by its index; users know it by its label."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stormgrid.errors import InputError, listing
from stormgrid.grid.encoding import FLOAT32, Encoding
from stormgrid.grid.resample import Pixels
from stormgrid.io.names import whole_if_possible
from stormgrid.io.zarr.schema import Variable
from stormgrid.jit import take

Label = int | str
CLUSTER = "cluster"  # its labels are text, so that no table takes them for its own codes
LARGEST_CODE = 2**31 - 1

CONFIDENCE = Variable(
    FLOAT32, {"long_name": "probability of the mapped class; missing if unknown", "units": "1"}
)


CLASSES = "classes"  # the array of each pixel's position in the legend


@dataclass(frozen=True)
class Legend:
    """Labels in class order: all whole numbers, or all text. `len(legend)` indexes a gap."""

    labels: tuple[Label, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_text(self) -> bool:
        return any(isinstance(label, str) for label in self.labels)

    @property
    def codes(self) -> np.ndarray:
        """What a raster stores: numbers as they are, and text as 1, 2, 3 and so on."""
        return np.arange(1, len(self) + 1) if self.is_text else np.array(self.labels, np.int64)

    @property
    def code_of(self) -> dict[Label, int]:
        return dict(zip(self.labels, self.codes.tolist(), strict=True))

    @property
    def encoding(self) -> Encoding:
        """The smallest type that has room for the codes and for a gap."""
        low, high = self.codes.min(initial=0), self.codes.max(initial=0)
        if low >= 0 and high < 65535:
            return Encoding("uint8", 255) if high < 255 else Encoding("uint16", 65535)
        return Encoding("int32", -LARGEST_CODE - 1)

    def layer(self, names: Sequence[str] | None = None) -> Variable:
        """The `land_use` variable. `names` say what numbered classes are."""
        if self.is_text or names is None:
            names = [label if isinstance(label, str) else f"class_{label}" for label in self.labels]
        words = [_flag_word(name) for name in names]
        unique = [
            word if word and words.count(word) == 1 else f"{word or 'class'}_{code}"
            for word, code in zip(words, self.codes, strict=True)
        ]
        attributes = {
            "long_name": "land use",
            "flag_values": self.codes.tolist(),
            "flag_meanings": " ".join(unique),
            "labels": list(self.labels),
        }
        return Variable(self.encoding, attributes)

    def extended(self, name: str, code: str = "") -> "Legend":
        """The legend with one more class at the end, under its name or its code if that is free."""
        if self.is_text:
            return Legend((*self.labels, name if name not in self.labels else f"{name} (new)"))
        is_free = code.isdecimal() and int(code) not in self.labels and int(code) <= LARGEST_CODE
        return Legend((*self.labels, int(code) if is_free else int(self.codes.max()) + 1))

    def to_codes(self, classes: np.ndarray) -> np.ndarray:
        encoding = self.encoding
        return take(np.append(self.codes, encoding.fill).astype(encoding.dtype), classes)


def to_classes(pixels: Pixels, codes: np.ndarray) -> np.ndarray:
    """Each pixel's position among `codes`, as uint16, with `len(codes)` in the gaps."""
    values, valid = pixels
    gap = len(codes)
    if values.dtype.kind == "u" and values.itemsize <= 2:
        table = np.full(256**values.itemsize, gap, np.uint16)
        fits = (codes >= 0) & (codes < len(table))
        table[codes[fits]] = np.flatnonzero(fits)
        classes = take(table, values)
    else:
        order = np.argsort(codes)
        nearest = order[np.searchsorted(codes[order], values).clip(max=gap - 1)]
        classes = np.where(codes[nearest] == values, nearest, gap).astype(np.uint16)
    if (unknown := valid & (classes == gap)).any():
        found = listing(map(whole_if_possible, np.unique(values[unknown])))
        raise InputError(
            f"The land use holds {found}, with no row in the coefficient table. "
            "Add a row, map the value with `classes`, or name the map's `legend`."
        )
    classes[~valid] = gap
    return classes


def _flag_word(name: str) -> str:
    """A name, cut down to the characters that CF allows in a flag's meaning."""
    unaccented = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_.+@-]+", "_", unaccented).strip("_")


def stored_legend(attributes: Mapping[Any, Any]) -> tuple[Legend, list[str] | None]:
    """The classes and their names, from a `land_use` variable's attributes."""
    labels = np.atleast_1d(attributes.get("labels", attributes["flag_values"])).tolist()
    names = attributes.get("flag_meanings", "").split()
    legend = Legend(tuple(label if isinstance(label, str) else int(label) for label in labels))
    return legend, names if len(names) == len(labels) else None
