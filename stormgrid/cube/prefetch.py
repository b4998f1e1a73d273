"""Work through many files in order, fetching remote ones ahead of decoding them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from stormgrid.io.remote.pools import looking_ahead

_Given = TypeVar("_Given")
_Made = TypeVar("_Made")

FILES_AHEAD = 32  # their blocks wait in memory; so many hide a delay of about 100 ms


def fetching(
    fetch: Callable[[_Given], _Made], items: Iterable[_Given], is_remote: bool
) -> Iterator[_Made]:
    return looking_ahead("files", fetch, items, FILES_AHEAD) if is_remote else map(fetch, items)


def computing(
    work: Callable[[_Given], _Made], items: Iterable[_Given], is_remote: bool
) -> list[_Made]:
    """Map `work`. Remote windows share a few threads, so one that waits frees its core."""
    return list(looking_ahead("decoding", work, items) if is_remote else map(work, items))
