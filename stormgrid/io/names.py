"""Names and codes as people spell them."""

import re
import unicodedata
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
