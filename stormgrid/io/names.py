"""Names and codes as people spell them."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np


def normalise_name(name: object) -> str:
    """A name without its letter case, spacing and punctuation, for matching."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_")


def whole_if_possible(value: Any) -> Any:
    """A whole float as an int, such as 3 for 3.0: files often store codes as floats."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float | bool) and value % 1 == 0 else value


def time_in_name(text: str, form: str) -> datetime | None:
    """A time in UTC from part of a product's name. None if there is no such time."""
    try:
        return datetime.strptime(text, form).replace(tzinfo=UTC)
    except ValueError:
        return None


def one_or_many(given: Any) -> list[Any]:
    """A list of what was given, be that one name or code or several."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
