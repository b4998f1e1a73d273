"""A publisher's zarr store, read as any remote file is: signed, and patient in an outage."""

import asyncio
from collections.abc import Iterable
from typing import Any, NoReturn

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.outages import AbsentError
from stormgrid.io.storage.signing import Access

_TO_THE_END = 2**40


class RemoteStore(Store):
    """A store on a server. The web lists no folders, so it must have consolidated metadata."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, href: str, access: Access) -> None:
        super().__init__(read_only=True)
        self.href, self.access = href, access

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.href == self.href

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        root, mark, query = self.href.partition("?")
        file = RemoteFile(f"{root.rstrip('/')}/{key}{mark}{query}", self.access)
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(_read, file, byte_range))
        except AbsentError:  # zarr leaves out a chunk that holds only the fill value
            return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    def _unsupported(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("A remote store can only be read, and by key.")

    exists = set = delete = list = list_prefix = list_dir = _unsupported


def _read(file: RemoteFile, part: ByteRequest | None) -> bytes:
    if part is None:
        start, stop = 0, _TO_THE_END
    elif isinstance(part, RangeByteRequest):
        start, stop = part.start, part.end
    elif isinstance(part, OffsetByteRequest):
        start, stop = part.offset, _TO_THE_END
    else:  # the index at the end of a shard
        if (size := file.read(0, 1).file_size) is None:
            return _read(file, None)[-part.suffix :]
        start, stop = max(size - part.suffix, 0), size
    reply = file.read(start, stop)
    return bytes(reply.data[start - reply.start : stop - reply.start])
