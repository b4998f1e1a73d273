"""[[land_use.rules]]: correct the first classes with an expert system."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from odc.geo.geobox import GeoBox
from pydantic import Field, field_validator

from stormgrid.config.layers import LayerConfig
from stormgrid.config.section import Section
from stormgrid.config.types import TableRowRef
from stormgrid.engine.checkpoints import ChunkResult
from stormgrid.engine.console import text_table
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.windows import Arrays, crop
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.landuse.legend import CLASSES, Legend
from stormgrid.landuse.rules.apply import RuleInputs, Rules
from stormgrid.landuse.rules.compile import RuleCompiler, reach_of
from stormgrid.landuse.rules.parse import parse_condition
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.loads.sums import M2_PER_HA
from stormgrid.report.numbers import figure
from stormgrid.report.page import Page, Slot
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.area.mosaic import Mosaic
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.classify import ClassifyStage
from stormgrid.stages.land_use.sources import (
    AncillaryConfig,
    KeepProbabilities,
    SourceClasses,
    open_named_layers,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Chunk, Step
from stormgrid.zonal.sums import ALL_ZONES

FIRST_CLASSES = "first_classes"  # the array of classes before any rule
BEFORE_NEIGHBOURS = "classes_before_neighbour_rule"
_OUTCOMES = "threshold_outcomes"
_RULE, _FIRED, _NO_RULE = "rule", "fired", 255
_TEXTURE_AND_NEIGHBOURS = 2  # pixels

Conditions = Annotated[tuple[str, ...], Field(min_length=1, max_length=50)]


class RuleConfig(Section):
    name: str | None = None
    """What the summary and the report call the rule."""
    then: TableRowRef
    """The class that it gives: one of the map, a row of the coefficient table, or a name under
    `[land_use.classes]`."""
    when: tuple[Conditions, ...] = Field(min_length=1, max_length=50)
    """A list of conditions that must all hold, or a list of such lists of which one must."""

    @field_validator("when", mode="before")
    @classmethod
    def _one_alternative(cls, when: Any) -> Any:
        when = [when] if isinstance(when, str) else when
        return [when] if isinstance(when, list) and all(isinstance(w, str) for w in when) else when


class RulesConfig(AncillaryConfig):
    layers: dict[str, LayerConfig] = {}
    """Layers that the rules can test, under names of your choice. The model does not read them."""
    rules: tuple[RuleConfig, ...] = Field((), max_length=250)
    """Rules that correct the classes. The first that matches a pixel wins. There may be 250."""
    neighbour_rule: bool = False
    """Whether a pixel that differs from most of its neighbours takes their class, after the
    rules."""

    @property
    def has_rules(self) -> bool:
        return bool(self.rules) or self.neighbour_rule


@dataclass(frozen=True)
class ApplyRules(Step):
    rules: Rules
    features: Features  # what the conditions read from the cube
    layers: Mapping[str, Ancillary]
    nodata_index: int

    @classmethod
    def of(
        cls,
        config: RulesConfig,
        crosswalk: Crosswalk,
        grid: GeoBox,
        layers: Mapping[str, Ancillary],
        cube: CubeContents | None,
        has_confidence: bool,
    ) -> Self:
        compiler = RuleCompiler(
            classes_named=crosswalk.classes_named,
            class_names=[*map(str, crosswalk.legend.labels), *crosswalk.row_names],
            cube=cube,
            has_confidence=has_confidence,
            layers=layers,
            grid=grid,
        )
        rules = tuple(
            compiler.rule(rule.name or f"{number}: to {rule.then}", rule.then, rule.when)
            for number, rule in enumerate(config.rules, start=1)
        )
        features = Features(tuple(compiler.inputs), cube or CubeContents({}), grid)
        read = {name: layer for name, layer in layers.items() if name in compiler.layers_read}
        return cls(Rules(rules, config.neighbour_rule), features, read, len(crosswalk.legend))

    @property
    def halo(self) -> int:
        return self.rules.halo + self.features.halo

    @property
    def bands(self) -> tuple[str, ...]:
        return self.features.bands if self.features.inputs else ()

    @property
    def variables(self) -> dict[str, Variable]:
        numbers = Legend(tuple(range(len(self.rules.names) + 1)))
        flags = numbers.layer(["unchanged", *self.rules.names]).attributes
        about = flags | {"long_name": "the rule that changed the class"}
        return {_RULE: Variable(Encoding("uint8", _NO_RULE), about)}

    def __call__(self, block: Block) -> Arrays:
        first = block.arrays[CLASSES]
        inputs = RuleInputs(
            self.features.grid, block.padded, first, self._values(block), self.layers
        )
        classes, fired = self.rules.apply(inputs, self.nodata_index)
        rule = np.where(classes == first, np.uint8(0), fired)
        rule[first == self.nodata_index] = _NO_RULE
        arrays = {CLASSES: classes, FIRST_CLASSES: first, _RULE: rule, _FIRED: fired}
        if self.rules.rules and self.rules.with_neighbour_rule:
            listed = replace(self.rules, with_neighbour_rule=False)
            arrays[BEFORE_NEIGHBOURS] = listed.apply(inputs, self.nodata_index).classes
        if tests := self.rules.thresholds:
            arrays[_OUTCOMES] = np.array([test.outcomes(inputs) for test in tests])
        if "confidence" in block.arrays:  # the classifier's was for another class
            unknown = np.float32(np.nan)
            arrays["confidence"] = np.where(classes == first, block.arrays["confidence"], unknown)
        return {name: crop(values, block.padded, block.window) for name, values in arrays.items()}

    def _values(self, block: Block) -> Arrays:
        values = {name: block.arrays[name] for name in ["confidence"] if name in block.arrays}
        if self.features.inputs:
            found = self.features(block.padded, block.bands(self.bands))
            each = zip(self.features.inputs, found.arrays, found.encodings, strict=True)
            values |= {given.name: encoding.decode(array) for given, array, encoding in each}
        return values

    def summarise(self, chunk: Chunk) -> ChunkResult:
        sums = chunk.stats.sum(chunk.arrays[_RULE], _NO_RULE + 1)
        sums = sums.at(sums.zone == ALL_ZONES)
        inside = chunk.stats.zones.hold_centres()
        fired = chunk.arrays[_FIRED][inside]
        outcomes = [
            np.bincount(own[inside], minlength=3) for own in chunk.arrays.get(_OUTCOMES, ())
        ]
        return {
            **({"rules.outcomes": np.array(outcomes)} if outcomes else {}),
            "rules.changed_m2": np.bincount(sums.of_class, sums.area_m2, _NO_RULE + 1),
            "rules.matched": np.bincount(fired, minlength=_NO_RULE + 1),
        }


def warn_of_unread_layers(given: Mapping[str, Any], read: set[str]) -> None:
    if unread := [name for name in given if name not in read]:
        warn(f"The layers {listing(unread)} are not used: no model and no rule reads them.")


@dataclass(frozen=True)
class RulesStage(Stage):
    sections = (RulesConfig,)
    needs: ClassVar[tuple[type, ...]] = (Domain, SourceClasses, Crosswalk)
    uses: ClassVar[tuple[type, ...]] = (Imagery, ClassifyStage, KeepProbabilities)
    awaits = (Mosaic,)
    serves = "`rules`, and a model that reads layers"

    config: RulesConfig
    step: ApplyRules

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        config, reaches = plan.section(RulesConfig), [0]
        for text in (text for rule in config.rules for texts in rule.when for text in texts):
            with suppress(InputError):  # planning explains it, with the rule's name
                if (condition := parse_condition(text)).is_distance:
                    reaches.append(reach_of(condition, grid))
        return max(reaches) + _TEXTURE_AND_NEIGHBOURS if config.has_rules else 0

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, imagery, grid = plan.section(RulesConfig), plan.get(Imagery), plan[Domain].grid
        read = set(plan[SourceClasses].layers_read)
        if not config.has_rules:
            warn_of_unread_layers(config.ancillary if imagery else {}, read)
            return None
        if any(not wish.is_stored for wish in plan.wishes(KeepProbabilities)):
            raise InputError(
                "Rules give classes and no probabilities, "
                "so they cannot go with `weighting`. Remove one."
            )
        given = config.ancillary | config.layers
        layers = open_named_layers(given, grid)
        cube = imagery.contents if imagery else None
        step = ApplyRules.of(config, plan[Crosswalk], grid, layers, cube, cls._is_classified(plan))
        warn_of_unread_layers(given, read | set(step.layers))
        return cls(config, step)

    @classmethod
    def _is_classified(cls, plan: Plan) -> bool:
        """Whether the classes come from a classifier, and so with a confidence."""
        return plan.get(ClassifyStage) is not None

    def bands(self, plan: Plan) -> tuple[str, ...]:
        return self.step.bands

    def cost(self, plan: Plan) -> Cost:
        pixels = plan[Domain].pixels_per_task
        n_quantities = len(self.step.rules.quantities)
        # The neighbour rule holds nine votes, and their comparisons, for each pixel in doubt.
        of_neighbours = 400 if self.config.neighbour_rule else 0
        per_pixel = 40 + 3 * len(self.step.rules.thresholds) + 12 * n_quantities + of_neighbours
        return Cost(held_bytes=10 * pixels, scratch_bytes=per_pixel * pixels)

    def steps(self, plan: Plan) -> list[Step]:
        return [self.step]

    def finish(self, run: Run) -> None:
        self._record(run, run.plan[Mosaic])

    def _record(self, run: Run, mosaic: Mosaic) -> None:
        """Record what each rule changed on a map, and warn of those that did nothing."""
        changed_m2, matched = (
            mosaic.total(key, (_NO_RULE + 1,))[1:].tolist()
            for key in ("rules.changed_m2", "rules.matched")
        )
        named = list(zip(self.step.rules.names, changed_m2, matched, strict=False))
        run.record["rules"] = [
            {"rule": name, "changed_ha": area_m2 / M2_PER_HA, "pixels_matched": count}
            for name, area_m2, count in named
        ]
        if tests := self.step.rules.thresholds:
            outcomes = mosaic.total("rules.outcomes", (len(tests), 3))
            for test, (_, failed, held) in zip(tests, outcomes, strict=True):
                if bool(failed) != bool(held):
                    warn(
                        f"The condition {test.text!r} holds for {'every' if held else 'no'} pixel. "
                        "Check its number against the scenes' units: reflectance runs from 0 to 1."
                    )
        if idle := [name for name, area_m2, count in named if not count and not area_m2]:
            warn(
                f"The rules {listing(idle)} never fired. Check their conditions, "
                "and whether an earlier rule takes their pixels."
            )

    def report(self, run: Run, page: Page) -> None:
        rules, units = run.record["rules"], page.units
        changed = [figure(rule["changed_ha"] * units.area.factor) for rule in rules]
        columns = {
            "Rule": [r["rule"] for r in rules],
            f"{units.areas.capitalize()} changed": changed,
        }
        year = run.record.get("latest_year")  # in a history
        page.add_section(
            "Rules", f"On the map of {year}." if year else "", columns, slot=Slot.CHECKS
        )

    def summary(self, run: Run) -> Lines:
        rows = [(rule["rule"], figure(rule["changed_ha"])) for rule in run.record["rules"]]
        return "", text_table(("rule", "changed, ha"), rows, n_left=1)
