"""A rule's conditions, which are short sentences. They are matched as text, and never run."""

import operator
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stormgrid.errors import InputError

COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_IS_NEGATED = {"is not": True, "!=": True, "is": False, "==": False, "=": False}
_FORMS = (
    'Write one such as "class is forest", "zoning is not R-1 or R-2", "ndvi > 0.3", '
    '"inside parks" or "distance to water <= 150".'
)


@dataclass(frozen=True)
class Condition:
    text: str
    subject: str
    is_distance: bool = False
    comparison: str | None = None  # with `number`
    number: float = 0.0
    values: tuple[str, ...] = ()  # with neither, it asks whether a pixel is inside the subject
    is_negated: bool = False


def parse_condition(given: str) -> Condition:
    text = " ".join(given.split())[:500].replace("\u2264", "<=").replace("\u2265", ">=")
    if match := re.fullmatch(r"(?i)(distance to )?([^<>]+?) ?([<>]=?) ?(\S+?)( ?m)?", text):
        with suppress(ValueError):  # it is no number
            if np.isfinite(number := float(match[4])):
                return Condition(text, match[2], bool(match[1]), comparison=match[3], number=number)
    elif match := re.fullmatch(r"(inside|outside) (.+)", text, re.IGNORECASE):
        return Condition(text, match[2], is_negated=match[1].lower() == "outside")
    elif match := re.fullmatch(r"(.+?)( is not | is | ?!= ?| ?==? ?)(.+)", text, re.IGNORECASE):
        values, is_negated = match[3].split(" or "), _IS_NEGATED[match[2].strip().lower()]
        return Condition(text, match[1], values=tuple(values), is_negated=is_negated)
    raise InputError(f"The condition {given[:200]!r} is not understood. {_FORMS}")
