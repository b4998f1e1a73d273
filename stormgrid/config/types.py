"""The kinds of value that pipeline keys take."""

import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import pandas as pd
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapSerializer,
    WrapValidator,
)

from stormgrid.catalog.criteria import parse_periods
from stormgrid.catalog.profiles import built_in_name as built_in_catalog
from stormgrid.errors import check_choice
from stormgrid.io.layers.layer import GivenArray, Layer, is_table, is_xarray
from stormgrid.io.storage.urls import is_url, join_url, local_path

# In double quotes, TOML reads the "\t" of "data\tables" as a tab.
_UNESCAPED = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})


def locate(text: str, info: ValidationInfo) -> str:
    """Resolve a path against the pipeline file's folder. A URL is returned as it is."""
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


def or_instance(kind: type) -> WrapValidator:
    """Let an object of this type stand for a path, as it may in a pipeline given as a dict."""
    return WrapValidator(
        lambda given, as_path: given if isinstance(given, kind) else as_path(given)
    )


def describe_frame(given: Any, as_text: Any) -> Any:
    if isinstance(given, pd.DataFrame):
        return f"(a {type(given).__name__} of {len(given):,} rows)"
    return repr(given) if isinstance(given, GivenArray) else as_text(given)


def _array_or_path(given: Any, as_path: ValidatorFunctionWrapHandler) -> Any:
    return GivenArray.of(given) if is_xarray(given) else as_path(given)


# Where Python gives a pipeline as a dict, a table or a vector file may be a frame instead.
OR_FRAME = or_instance(pd.DataFrame), WrapSerializer(describe_frame)
OR_ARRAY = WrapValidator(_array_or_path), WrapSerializer(describe_frame)  # for a raster
Text = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]
PathOrUrl = Annotated[Text, AfterValidator(locate)]
PathOrFrame = Annotated[PathOrUrl, *OR_FRAME]
Catalog = Annotated[Text, AfterValidator(locate_catalog)]
Dates = Annotated[tuple[str, ...], BeforeValidator(_as_dates)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Integer = Annotated[int, BeforeValidator(_not_a_switch)]


def _as_fraction(given: Any) -> Any:
    is_percent = isinstance(given, str) and given.strip().endswith("%")
    share = float(given.strip(" %")) / 100 if is_percent else given
    if isinstance(share, bool) or not isinstance(share, int | float) or not 0 <= share <= 1:
        raise ValueError('It must be from 0 to 1, or at most "100%": write 80 % as 0.8 or "80%".')
    return share


def _layer(given: Any, info: ValidationInfo) -> Any:
    """Locate a layer's path. A bare path stays one, and a table stays a dict."""
    path = Layer.of(given).path
    if isinstance(path, str | Path):
        path = locate(str(path), info)
    elif is_xarray(path):
        path = GivenArray.of(path)
    elif not isinstance(path, pd.DataFrame):
        raise ValueError('Give a path, or a table such as { path = "rain.tif", band = 1 }.')
    return {**given, "path": path} if is_table(given) else path


def _describe_layer(given: Any, as_json: Any) -> Any:
    if is_table(given):
        return {**given, "path": describe_frame(given["path"], str)}
    return describe_frame(given, as_json)


def _number_or_file(given: Any, info: ValidationInfo) -> Any:
    if is_table(given) or is_xarray(given) or isinstance(given, pd.DataFrame):
        return _layer(given, info)
    if isinstance(given, str | Path) and not re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", str(given)):
        return given if re.fullmatch(r"[A-Da-d](/[Dd])?", str(given)) else locate(str(given), info)
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise ValueError("Give a number, or the path of a raster.")
    return float(str(given))  # a huge whole number becomes infinity, which the readers refuse


def _one_row(row: Any) -> Any:
    if isinstance(row, bool) or not isinstance(row, str | int | float):
        raise ValueError(
            "Give the name or code of one row. "
            'A label that holds a dot needs quotes: "R.1" = "single_family".'
        )
    return row


Fraction = Annotated[float, BeforeValidator(_as_fraction)]
LayerFile = Annotated[Any, BeforeValidator(_layer), WrapSerializer(_describe_layer)]
NumberOrFile = Annotated[Any, BeforeValidator(_number_or_file), WrapSerializer(_describe_layer)]
TableRowRef = Annotated[Any, AfterValidator(_one_row)]
TableRowRefs = Annotated[tuple[TableRowRef, ...], BeforeValidator(as_list)]
