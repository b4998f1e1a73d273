"""The text of a vector file, whether its code page is stated, missing or wrong."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import charset_normalizer
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError

from stormgrid.errors import warn

AS_BYTES = "ISO-8859-1"  # a character for each byte, so that nothing is lost
_WESTERN = "cp1252"
_LATIN_PAGES = (_WESTERN, "cp1250", "cp850")  # of equally likely ones, the first is taken
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "big5"]
_USUAL_SIGNS = "\xa0°²³\xb4·«»®™…\u2013\u2014\u2018\u2019\u201c\u201d"
_MOST_SAMPLED = 2_000


def layer_numbers(href: str) -> dict[str, int]:
    """The position of each layer that has shapes, by its name."""
    with suppress(UnicodeDecodeError):
        listed = enumerate(pyogrio.list_layers(href))
        return {name: at for at, (name, kind) in listed if kind is not None}
    layers = {}
    for at in count():
        try:
            first = _read(href, at, AS_BYTES, max_features=1)
            name = pyogrio.read_info(href, layer=at, encoding=AS_BYTES)["layer_name"]
        except UnicodeDecodeError as error:  # which holds the name's bytes
            name = _decoded(error.object, _likeliest_page([error.object]))
        except DataLayerError:
            break
        if hasattr(first, "crs"):
            layers[name] = at
    return layers


def read_layer(href: str, number: int, subject: str, **options: Any) -> Any:
    """A layer as a frame, with its field names and values decoded. The options are pyogrio's."""
    frame = _read(href, number, AS_BYTES, **options)
    raw = {text: text.encode(AS_BYTES, "replace") for text in _beyond_ascii(frame)}
    if not raw:
        return frame
    # Text in another code page is hardly ever valid UTF-8, so that outranks what the file states.
    if others := [data for data in raw.values() if _from_utf8(data) is None]:
        stated = _as_stated(href, number, **options)
        stated_texts = set() if stated is None else set(_beyond_ascii(stated))
        western = {_decoded(data, _WESTERN) for data in others}
        # Many programs state Western European whatever they write, so only another page is trusted.
        if stated_texts and not stated_texts & (western | set(raw)):
            return stated
        page = _likeliest_page(others)
        if page != _WESTERN or stated is None or not _states_a_page(href, number):
            _warn_of_guess(subject, page, _decoded(others[0], page))
        texts = {
            text: (page in _LATIN_PAGES and _from_utf8(data)) or _decoded(data, page)
            for text, data in raw.items()
        }
    else:
        texts = _without_double_encoding({t: _from_utf8(d) or t for t, d in raw.items()}, subject)
    return _with_text(frame, lambda text: texts.get(text, text) if isinstance(text, str) else text)


def read_shapes(href: str, number: int, **options: Any) -> Any:
    """A layer without its fields, and so whatever their code page. The options are pyogrio's."""
    return _read(href, number, AS_BYTES, columns=[], **options)


@contextmanager
def dropping_measures() -> Iterator[None]:
    """Silence pyogrio's warning that it drops a layer's M values, which stormgrid never uses."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Measured")
        yield


def _read(href: str, number: int, encoding: str | None, **options: Any) -> Any:
    with dropping_measures():
        return pyogrio.read_dataframe(
            href, layer=number, encoding=encoding, on_invalid="fix", **options
        )


def _as_stated(href: str, number: int, **options: Any) -> Any:
    """The layer in the code page that it states, or None if its bytes are not in that."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = _read(href, number, None, **options)
        except UnicodeDecodeError:
            return None
    lost = any(re.search("convert|recod", str(each.message), re.IGNORECASE) for each in caught)
    return None if lost else frame


def _states_a_page(href: str, number: int) -> bool:
    """Whether a file says what its code page is. Only then does GDAL hand over UTF-8."""
    with suppress(UnicodeDecodeError):
        return bool(pyogrio.read_info(href, layer=number)["encoding"] == "UTF-8")
    return False


def _text_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, kind in frame.dtypes.items() if pd.api.types.is_string_dtype(kind)]


def _beyond_ascii(frame: pd.DataFrame) -> list[str]:
    values = (value for name in _text_columns(frame) for value in frame[name].tolist())
    texts = (text for text in (*frame.columns, *values) if isinstance(text, str))
    return list(dict.fromkeys(text for text in texts if not text.isascii()))


def _with_text(frame: Any, mend: Callable[[Any], Any]) -> Any:
    for name in _text_columns(frame):
        frame[name] = frame[name].map(mend).astype(frame[name].dtype)
    return frame.rename(columns=mend)


def _from_utf8(data: bytes) -> str | None:
    """Text from UTF-8, or None. A shapefile may have cut long text within its last letter."""
    with suppress(UnicodeDecodeError):
        text = codecs.getincrementaldecoder("utf-8")().decode(data)
        is_cut_name = len(data) == 10 and data[-2:-1].islower() and data[-1] in b"\xc3\xc4\xc5"
        if not text.isascii() or is_cut_name:
            return text
    return None


def _decoded(data: bytes, page: str) -> str:
    return data.decode(page, "replace")


def _likeliest_page(texts: list[bytes]) -> str:
    sample = b" ".join(texts[:_MOST_SAMPLED])
    # Latin scripts accent a letter here and there. Other scripts have whole words beyond ASCII.
    in_runs = sum(map(len, re.findall(rb"(?:[\x80-\xff][@-~]?){4,}", sample)))
    n_beyond = sum(byte > 127 for byte in sample)
    if in_runs > len(sample) / 3 and n_beyond > len(re.findall(rb"[A-Za-z]", sample)) * 1.5:
        found = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_PAGES).best()
        if found:
            return found.encoding
    return min(_LATIN_PAGES, key=lambda page: _oddities(_decoded(sample, page)))


def _oddities(text: str) -> int:
    """How many signs stand where a word needs a letter, and capitals where it needs small ones."""
    return sum(
        (not this.isalpha() and after.isalpha()) or (this.isupper() and before.islower())
        for before, this, after in zip(f" {text}", text, f"{text[1:]} ", strict=False)
        if not this.isascii() and this not in _USUAL_SIGNS
    )


def _without_double_encoding(texts: dict[str, str], subject: str) -> dict[str, str]:
    """Undo an earlier conversion that took UTF-8 for Western European."""
    mended = {}
    for key, text in texts.items():
        with suppress(UnicodeError):
            data = b"".join(c.encode(AS_BYTES if ord(c) < 256 else _WESTERN) for c in text)
            if re.search(rb"[\xc2-\xc5\xce-\xd1\xe1-\xe9]", data):  # the commonest first bytes
                mended[key] = data.decode("utf-8")
    if mended:
        key = next(iter(mended))
        warn(
            f"{subject} has text that an earlier conversion garbled, "
            f"so {texts[key]!r} was read as {mended[key]!r}."
        )
    return texts | mended


def _warn_of_guess(subject: str, page: str, example: str) -> None:
    name = "Western European (Windows-1252)" if page == _WESTERN else f"the code page {page}"
    warn(
        f"{subject} has text that is not Unicode, so it was read as {name}, as in "
        f"{example[:40]!r}. If that looks wrong, save it as UTF-8. For a shapefile, it is enough "
        "to write its code page, such as 1251, in a .cpg file of the same name."
    )
