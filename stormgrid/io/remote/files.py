"""A remote file, on the web or in a bucket."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from stormgrid.io.remote import buckets, web
from stormgrid.io.remote.outages import patiently
from stormgrid.io.remote.replies import Reply
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import BUCKET_SCHEMES

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RemoteFile:
    href: str
    access: Access
    # As when the user gave it, and it has never been opened.
    may_be_mistyped: bool = field(default=False, compare=False)

    @property
    def is_in_bucket(self) -> bool:
        return self.href.startswith(BUCKET_SCHEMES)

    @property
    def needs_gdal(self) -> bool:
        """Whether only GDAL knows how to reach the file."""
        if self.is_in_bucket:
            return buckets.needs_gdal(self.href, self.access)
        is_on_web = self.href.lower().startswith(("http://", "https://"))
        return not is_on_web or web.needs_gdal(self.href, self.access)

    def read(self, start: int, stop: int) -> Reply:
        read_range = buckets.read_range if self.is_in_bucket else web.read_range
        return self._patiently(partial(read_range, self.href, self.access, start, stop))

    def version(self) -> str | None:
        """Something that changes when the file does, if its server states any."""
        version_of = buckets.version_of if self.is_in_bucket else web.version_of
        return self._patiently(partial(version_of, self.href, self.access))

    def _patiently(self, attempt: Callable[[], _Result]) -> _Result:
        return patiently(self.href, attempt, self.may_be_mistyped)
