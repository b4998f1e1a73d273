"""Check the pipeline's rules, and tie their words to classes, inputs and layers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.commands.schema import LandUseConfig
from stormgrid.errors import InputError, suggestion
from stormgrid.grid.coordinates import pixel_sides_m
from stormgrid.io.names import normalise_name
from stormgrid.landuse.features.ancillary import OUTSIDE, Ancillary
from stormgrid.landuse.features.spec import RATIOS, CubeContents, Feature, resolve_features
from stormgrid.landuse.rules.apply import FARTHEST_PIXELS, Predicate, Quantity, Rule, Rules
from stormgrid.landuse.rules.parse import Condition, parse_condition
from stormgrid.loads.crosswalk import Crosswalk, find_row


@dataclass(frozen=True)
class RulesPlan:
    rules: Rules
    inputs: tuple[Feature, ...]  # that its conditions read from the cube
    layers: Mapping[str, Ancillary]


def with_rule_classes(join: Crosswalk, given: LandUseConfig) -> Crosswalk:
    """A rule may give a class that the map lacks: a row of the table, or a name under `classes`."""
    rows = {normalise_name(label): row for label, row in given.classes.items()}
    for rule in given.rules:
        if not join.classes_named(rule.then):
            try:
                row = find_row(join.table, rows.get(normalise_name(rule.then), rule.then), "")
            except InputError:
                known = [*map(str, join.legend.labels), *given.classes, *join.table.names]
                raise InputError(
                    f"A rule gives the class {rule.then!r}, which is no class and no row of the "
                    f"table. {suggestion(str(rule.then), known)} A new class needs a row under "
                    "[land_use.classes]."
                ) from None
            join = join.with_class(str(rule.then), row)
    return join


def plan_rules(
    given: LandUseConfig,
    join: Crosswalk,
    cube: CubeContents | None,
    layers: Mapping[str, Ancillary],
    grid: GeoBox,
) -> RulesPlan | None:
    if not given.rules and not given.neighbour_rule:
        return None
    resolver, rules = _Resolver(join, cube, layers, grid), []
    for number, rule in enumerate(given.rules, start=1):
        name = rule.name or f"{number}: to {rule.then}"
        try:
            alternatives = tuple(
                tuple(resolver.test(parse_condition(text)) for text in texts) for texts in rule.when
            )
        except InputError as error:
            raise InputError(f"In the rule {name!r}: {error}") from None
        rules.append(Rule(name, join.classes_named(rule.then)[0], alternatives))
    return RulesPlan(Rules(tuple(rules), given.neighbour_rule), tuple(resolver.inputs), layers)


@dataclass(frozen=True)
class _Resolver:
    join: Crosswalk
    cube: CubeContents | None
    layers: Mapping[str, Ancillary]
    grid: GeoBox
    inputs: dict[Feature, None] = field(default_factory=dict)

    def test(self, condition: Condition) -> Predicate:
        quantity, categories = self._quantity(condition)
        if not condition.comparison and not condition.values:
            return Predicate(replace(quantity, kind="presence"), None, (1,), condition.is_negated)
        if condition.comparison and (categories or quantity.kind == "class"):
            raise InputError(
                f'{condition.text!r} compares names by size. Write "{condition.subject} is ...".'
            )
        if condition.comparison:
            if quantity == Quantity("value", "confidence") and not 0 <= condition.number <= 1:
                raise InputError(f"{condition.text!r} is out of range. Confidence is from 0 to 1.")
            return Predicate(quantity, condition.comparison, (condition.number,))
        if quantity.kind == "class":
            names = _rejoined(condition.values, self.join.classes_named)
            numbers: list[float] = [at for name in names for at in self._classes(name)]
        else:
            known = {category.casefold() for category in categories}
            values = _rejoined(condition.values, lambda text: text.casefold() in known)
            # Ground outside every polygon has no value, so it does not pass "is not" either.
            values += [OUTSIDE] * (condition.is_negated and OUTSIDE in categories)
            numbers = [_number(value, categories, condition) for value in values]
        return Predicate(quantity, None, tuple(numbers), condition.is_negated)

    def _quantity(self, condition: Condition) -> tuple[Quantity, list[str]]:
        key = normalise_name(condition.subject)
        layer = next((name for name in self.layers if normalise_name(name) == key), None)
        if condition.is_distance:
            reach = int(np.ceil(condition.number / min(pixel_sides_m(self.grid)))) + 1
            if not 0 < reach <= FARTHEST_PIXELS + 1:
                raise InputError(
                    f"{condition.text!r} must look from 0 to {FARTHEST_PIXELS} pixels "
                    "away. Give fewer metres."
                )
            classes = () if layer else tuple(self._classes(condition.subject, *self.layers))
            return Quantity("distance", layer or "", classes, reach), []
        if layer:
            return Quantity("layer", layer), list(map(str, self.layers[layer].categories or ()))
        if not condition.comparison and not condition.values:
            hint = suggestion(key, self.layers) if self.layers else ""
            raise InputError(
                f"There is no layer {condition.subject!r} under [land_use.layers]. {hint}"
            )
        if key == "class":
            return Quantity("class"), []
        return Quantity("value", self._value(key)), []

    def _value(self, key: str) -> str:
        if self.cube is None:
            raise InputError(
                f"{key!r} is no layer, and a finished map has no bands or confidence. "
                f"{suggestion(key, ['class', *self.layers])}"
            )
        if key == "confidence":
            return key
        known = ["class", "confidence", *self.layers, *self.cube.encodings, *RATIOS, "variance"]
        try:
            given, *others = (i for i in resolve_features(key, self.cube) if i.step == 0)
        except InputError as error:
            raise (
                error
                if "needs" in str(error)
                else InputError(f"There is no input or layer {key!r}. {suggestion(key, known)}")
            ) from None
        if others or given.is_unfitted:
            raise InputError(f"A condition cannot test {key!r}. Name one band, index or layer.")
        self.inputs[given] = None
        return given.name

    def _classes(self, name: str, *others: str) -> list[int]:
        if not (found := self.join.classes_named(name)):
            known = [*map(str, self.join.legend.labels), *self.join.row_names, *others]
            raise InputError(
                f"There is no class {'or layer ' * bool(others)}{name!r}. {suggestion(name, known)}"
            )
        return found


def _rejoined(parts: tuple[str, ...], is_known: Callable[[str], Any]) -> list[str]:
    """A name may itself hold the word "or", as in "Mixed or Commercial" land."""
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
