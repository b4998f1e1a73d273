"""The kinds of value that pipeline keys take."""

import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
)

from stormgrid.catalog.criteria import parse_periods
from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.errors import check_choice
from stormgrid.io.storage.urls import is_url, join_url, local_path
from stormgrid.loads.coefficients import built_in_name

# In double quotes, TOML reads the "\t" of "data\tables" as a tab.
_UNESCAPED = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})


def locate(text: str, info: ValidationInfo) -> str:
    """An absolute path, or a URL as it is."""
    text = text.strip()
    if not text:
        raise ValueError("It is empty. Give a path.")
    if re.search(r"[\x00-\x1f]", text) or ("\\" in text and Path("a\\b").name != "b"):
        meant = text.translate(_UNESCAPED)
        raise ValueError(f'Write paths with forward slashes: "{meant[:200]}".')
    if is_url(text):
        urlsplit(text)  # raises ValueError for a malformed one
    elif any(len(part.encode(errors="replace")) > 255 for part in Path(text).parts):
        raise ValueError("A name in it is longer than a disk allows. Check the path.")
    folder = (info.context or {}).get("folder", Path.cwd())
    if isinstance(folder, str) and not Path(text).is_absolute():  # the pipeline file's own URL
        return join_url(folder, text)
    return text if is_url(text) or isinstance(folder, str) else str(folder / local_path(text))


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Give a number.")
    return value


def _as_dates(dates: Any) -> tuple[str, ...]:
    if not isinstance(dates, str | int | date | list | tuple):
        raise ValueError('Give a range such as "2023-05-01/2023-09-30".')
    parse_periods(dates)
    return tuple(map(str, as_list(dates)))


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def locate_catalog(text: str, info: ValidationInfo) -> str:
    return built_in_catalog(text) or locate(text, info)


def one_of(known: Sequence[str], kind: str) -> AfterValidator:
    return AfterValidator(lambda given: check_choice(given, known, kind))


_Text = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]
PathOrUrl = Annotated[_Text, AfterValidator(locate)]
Catalog = Annotated[_Text, AfterValidator(locate_catalog)]
Dates = Annotated[tuple[str, ...], BeforeValidator(_as_dates)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Integer = Annotated[int, BeforeValidator(_not_a_switch)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _as_fraction(given: Any) -> Any:
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    share = float(given.strip(" %")) / 100 if is_percent else given
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 <= share <= 1:
        raise ValueError('It must be from 0 to 1, or at most "100%": write 80 % as 0.8 or "80%".')
    return share


def _number_or_file(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, str | Path) and not re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", str(given)):
        return given if re.fullmatch(r"[A-Da-d]", str(given)) else locate(str(given), info)
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ValueError("Give a number, or the path of a raster.")
    return float(str(given))  # a huge whole number becomes infinity, which the readers refuse


def _table_name_or_file(given: str, info: ValidationInfo) -> str:
    return built_in_name(given) or locate(given, info)


def _one_row(row: Any) -> Any:
    if isinstance(row, bool) or not isinstance(row, str | int | float):
        raise ValueError(
            "Give the name or code of one row. "
            'A label that holds a dot needs quotes: "R.1" = "single_family".'
        )
    return row


Fraction = Annotated[float, BeforeValidator(_as_fraction)]
NumberOrFile = Annotated[Any, BeforeValidator(_number_or_file)]
TableName = Annotated[_Text, AfterValidator(_table_name_or_file)]
TableRowRef = Annotated[Any, AfterValidator(_one_row)]
TableRowRefs = Annotated[tuple[TableRowRef, ...], BeforeValidator(as_list)]
