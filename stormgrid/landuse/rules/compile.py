"""Check rules, and tie their words to classes, inputs and layers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.errors import InputError, suggestion
from stormgrid.grid.coordinates import shortest_side_m
from stormgrid.io.names import normalise_name
from stormgrid.landuse.features.ancillary import OUTSIDE, Ancillary
from stormgrid.landuse.features.spec import (
    RATIOS,
    CubeContents,
    Feature,
    MissingBandsError,
    resolve_features,
)
from stormgrid.landuse.rules.apply import FARTHEST_PIXELS, PixelValue, Predicate, Rule
from stormgrid.landuse.rules.parse import Condition, parse_condition


def reach_of(condition: Condition, grid: GeoBox) -> int:
    """How many pixels away a condition on distance must look."""
    reach = int(np.ceil(condition.number / shortest_side_m(grid))) + 1
    if not 0 < reach <= FARTHEST_PIXELS + 1:
        raise InputError(
            f"{condition.text!r} must look from 0 to {FARTHEST_PIXELS} pixels "
            "away. Give fewer metres."
        )
    return reach


@dataclass(frozen=True)
class RuleCompiler:
    """A compiler of rules, which notes the inputs and the layers that they read."""

    classes_named: Callable[[Any], list[int]]
    class_names: Sequence[str]  # to suggest
    cube: CubeContents | None
    has_confidence: bool
    layers: Mapping[str, Ancillary]
    grid: GeoBox
    inputs: dict[Feature, None] = field(default_factory=dict)
    layers_read: set[str] = field(default_factory=set)

    def rule(self, name: str, then: Any, when: Sequence[Sequence[str]]) -> Rule:
        try:
            alternatives = tuple(
                tuple(self._predicate(parse_condition(text)) for text in texts) for texts in when
            )
        except InputError as error:
            raise InputError(f"In the rule {name!r}: {error}") from None
        return Rule(name, self.classes_named(then)[0], alternatives)

    def _predicate(self, condition: Condition) -> Predicate:
        quantity, categories = self._quantity(condition)
        if not condition.comparison and not condition.values:
            return Predicate(replace(quantity, kind="presence"), None, (1,), condition.is_negated)
        if condition.comparison and (categories or quantity.kind == "class"):
            raise InputError(
                f'{condition.text!r} compares names by size. Write "{condition.subject} is ...".'
            )
        if condition.comparison:
            if quantity == PixelValue("value", "confidence") and not 0 <= condition.number <= 1:
                raise InputError(f"{condition.text!r} is out of range. Confidence is from 0 to 1.")
            return Predicate(
                quantity, condition.comparison, (condition.number,), text=condition.text
            )
        if quantity.kind == "class":
            names = _rejoined(condition.values, self.classes_named)
            numbers: list[float] = [at for name in names for at in self._classes(name)]
        else:
            known = {category.casefold() for category in categories}
            values = _rejoined(condition.values, lambda text: text.casefold() in known)
            # Ground outside every polygon has no value, so it does not pass "is not" either.
            if condition.is_negated and OUTSIDE in categories:
                values.append(OUTSIDE)
            numbers = [_number(value, categories, condition) for value in values]
        return Predicate(quantity, None, tuple(numbers), condition.is_negated)

    def _quantity(self, condition: Condition) -> tuple[PixelValue, list[str]]:
        key = normalise_name(condition.subject)
        layer = next((name for name in self.layers if normalise_name(name) == key), None)
        if layer:
            self.layers_read.add(layer)
        if condition.is_distance:
            reach = reach_of(condition, self.grid)
            classes = () if layer else tuple(self._classes(condition.subject, *self.layers))
            return PixelValue("distance", layer or "", classes, reach), []
        if layer:
            return PixelValue("layer", layer), list(map(str, self.layers[layer].categories or ()))
        if not condition.comparison and not condition.values:
            hint = suggestion(key, self.layers) if self.layers else ""
            raise InputError(
                f"There is no layer {condition.subject!r} under [land_use.layers]. {hint}"
            )
        if key == "class":
            return PixelValue("class"), []
        if "/" in condition.subject:  # a ratio of bands
            key = condition.subject.lower()
        return PixelValue("value", self._value(key)), []

    def _value(self, key: str) -> str:
        if key == "confidence" and self.has_confidence:
            return key
        if self.cube is None or key == "confidence":
            raise InputError(
                f"{key!r} is no layer, and a finished map has no bands or confidence. "
                f"{suggestion(key, ['class', *self.layers])}"
            )
        known = ["class", "confidence", *self.layers, *self.cube.encodings, *RATIOS, "variance"]
        try:
            given, *others = (i for i in resolve_features(key, self.cube) if i.step == 0)
        except MissingBandsError:
            raise
        except InputError:
            hint = suggestion(key, known)
            raise InputError(f"There is no input or layer {key!r}. {hint}") from None
        if others or given.is_unfitted:
            raise InputError(f"A condition cannot test {key!r}. Name one band, index or layer.")
        self.inputs[given] = None
        return given.name

    def _classes(self, name: str, *others: str) -> list[int]:
        if not (found := self.classes_named(name)):
            known = [*self.class_names, *others]
            kind = "class or layer" if others else "class"
            raise InputError(f"There is no {kind} {name!r}. {suggestion(name, known)}")
        return found


def _rejoined(parts: tuple[str, ...], is_known: Callable[[str], Any]) -> list[str]:
    """Rejoin names that themselves hold the word "or", as "Mixed or Commercial" does."""
    values = []
    while parts:
        size = next((n for n in range(len(parts), 1, -1) if is_known(" or ".join(parts[:n]))), 1)
        values.append(" or ".join(parts[:size]))
        parts = parts[size:]
    return values


def _number(value: str, categories: list[str], condition: Condition) -> float:
    keys = [category.casefold() for category in categories]
    try:
        return keys.index(value.casefold()) if categories else float(value)
    except ValueError:
        hint = suggestion(value, categories) if categories else "It holds numbers."
        raise InputError(f"{condition.subject!r} has no value {value!r}. {hint}") from None
