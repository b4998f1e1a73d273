"""Fetched blocks that are kept in memory, so that two chunks which cut one block fetch it once.

Each reader says how much of a block it uses. A block is awaited until those shares add up to the
whole. After that it is only kept for a while, in case a small job goes over its ground again.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

from stormgrid.io.remote.limits import tile_cache_mb

Packed = bytes | memoryview  # one block as it lies in the file; empty if the file leaves it out
Span = tuple[int, int]

MOST_KEPT_BYTES = int(tile_cache_mb.default * 1e6)  # a higher setting counts as the default
_SPENT_SHARE = 0.1  # of the room, for blocks that no reader is waiting for
_WHOLE = 0.995  # shares are measured on outlines that are a little off


@dataclass
class _Block:
    n_bytes: int
    data: Future[Packed] = field(default_factory=Future)
    share_used: float = 0


class _Shelf(OrderedDict[Hashable, _Block]):
    """Blocks in the order of their last use."""

    n_bytes = 0

    def put(self, key: Hashable, block: _Block) -> None:
        self[key] = block
        self.n_bytes += block.n_bytes

    def take(self, key: Hashable) -> _Block | None:
        if (block := self.pop(key, None)) is not None:
            self.n_bytes -= block.n_bytes
        return block

    def trim(self, most_bytes: float) -> None:
        while self and self.n_bytes > most_bytes:
            self.take(next(iter(self)))


_awaited, _spent, _changing = _Shelf(), _Shelf(), threading.Lock()


def shared_blocks(
    file: Hashable,
    spans: Sequence[Span],
    shares: Sequence[float],
    fetch: Callable[[list[Span]], list[Packed]],
) -> list[Packed]:
    """The bytes of each span. `fetch` gets those that are neither kept nor on their way."""
    most_bytes = min(tile_cache_mb() * 1e6, MOST_KEPT_BYTES)
    blocks, new = [], {}
    with _changing:
        for span, share in zip(spans, shares, strict=True):
            key = file, span
            if (block := _awaited.take(key) or _spent.take(key)) is None:
                block = new[span] = _Block(span[1] - span[0])
            block.share_used += share
            (_spent if block.share_used >= _WHOLE else _awaited).put(key, block)
            blocks.append(block)
        _awaited.trim((1 - _SPENT_SHARE) * most_bytes)
        _spent.trim(_SPENT_SHARE * most_bytes)
    try:
        for block, data in zip(new.values(), fetch(list(new)), strict=True):
            # A view would keep its whole reply alive for as long as the block is awaited.
            block.data.set_result(data if block.share_used >= _WHOLE else bytes(data))
    except BaseException as error:
        with _changing:
            for span, block in new.items():
                _awaited.take((file, span))
                _spent.take((file, span))
                if not block.data.done():
                    block.data.set_exception(error)
        raise
    return [block.data.result() for block in blocks]


def forget_blocks() -> None:
    with _changing:
        _awaited.trim(0)
        _spent.trim(0)
