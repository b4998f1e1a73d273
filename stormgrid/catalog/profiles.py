"""Where a catalog is, and how its files are read."""

import os
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

from pydantic import BaseModel, ConfigDict, ValidationError

from stormgrid.errors import InputError, suggestion
from stormgrid.io.storage.files import read_text
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url, redact

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the checkout's `catalogs` folder inside the package.
_FOLDER = next(f for f in (_PACKAGE / "catalogs", _PACKAGE.parent / "catalogs") if f.is_dir())
BUILT_IN = tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


class Signing(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    token_url: str
    hosts: tuple[str, ...]


class Profile(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    url: str
    collections: tuple[str, ...] = ()
    alternate: str | None = None  # read this entry of each asset's `alternate`, if it has one
    requester_pays: bool = False  # for a catalog whose items do not say so themselves
    signing: Signing | None = None
    gdal: dict[str, str | int] = {}

    def access(self, requester_pays: bool) -> Access:
        gdal = tuple((key, str(value)) for key, value in self.gdal.items())
        unsigned = Access(gdal=gdal, requester_pays=requester_pays, images_only=True)
        if self.signing is None:
            return unsigned
        token_url = self.signing.token_url
        if "planetarycomputer.microsoft.com" in token_url and "PC_SDK_SAS_URL" in os.environ:
            token_url = os.environ["PC_SDK_SAS_URL"].rstrip("/") + "/{account}/{container}"
        return replace(unsigned, token_url=token_url, signed_hosts=self.signing.hosts)


def built_in_name(catalog: object) -> str | None:
    name = str(catalog).strip().casefold().replace("_", "-").replace(" ", "-")
    return name if isinstance(catalog, str) and name in BUILT_IN else None


def find_profile(catalog: str | Path) -> Profile | None:
    """The profile for a name, a .toml file or a URL; None for local scenes."""
    if name := built_in_name(catalog):
        return _built_in(name)
    text = str(catalog)
    if text.lower().endswith(".toml"):
        return _read(text)
    if is_url(text) and not text.startswith("file:"):
        known = map(_built_in, BUILT_IN)
        profile = next((p for p in known if (text + "/").startswith(p.url + "/")), None)
        return profile.model_copy(update={"url": text}) if profile else Profile(url=text)
    return None


@cache
def _built_in(name: str) -> Profile:
    return _read(_FOLDER / f"{name}.toml")


def _read(path: str | Path) -> Profile:
    text = read_text(path, "catalog profile", most_mb=1)
    try:
        profile = Profile.model_validate(tomllib.loads(text))
    except ValidationError as error:
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        key = str(first["loc"][-1])
        known = [*Profile.model_fields, *Signing.model_fields]
        fix = suggestion(key, known) if first["type"] == "extra_forbidden" else f"{first['msg']}."
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"The catalog profile {path} has a mistake at `{place}`. {fix}") from None
    except ValueError as error:
        raise InputError(f"The catalog profile {path} is not valid TOML: {error}.") from None
    if not profile.url.lower().startswith(("http://", "https://")):
        raise InputError(
            f"The catalog profile {path} has url = {redact(profile.url)!r}. "
            "Give an http(s) address."
        )
    return profile
