"""The profiles in ~/.aws, and the keys that they lead to.

Plain keys are read here, so that they need no botocore. It is imported only for a profile that
signs on, assumes a role or runs a program.
"""

import configparser
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from stormgrid.errors import InputError, suggestion
from stormgrid.io.remote.outages import RefusedError
from stormgrid.io.storage.urls import local_path

_NEEDS_BOTOCORE = (
    "role_arn",
    "sso_session",
    "sso_start_url",
    "credential_process",
    "login_session",
)


@dataclass(frozen=True)
class Keys:
    access_key_id: str = field(repr=False)
    secret_access_key: str = field(repr=False)
    token: str | None = field(default=None, repr=False)


KeySource = Callable[[], Keys]  # asked anew each time, as temporary keys lapse


@dataclass(frozen=True)
class AwsProfile:
    region: str | None = None
    endpoint: str | None = None
    keys: KeySource | None = None


def profile_files(variables: Mapping[str, str]) -> tuple[Path, Path]:
    return (
        local_path(variables.get("AWS_CONFIG_FILE") or "~/.aws/config"),
        local_path(variables.get("AWS_SHARED_CREDENTIALS_FILE") or "~/.aws/credentials"),
    )


def read_profile(name: str | None, variables: Mapping[str, str]) -> AwsProfile:
    """Read the named profile, or else the default one, which need not exist."""
    config_file, credentials_file = profile_files(variables)
    config, credentials = _sections(config_file), _sections(credentials_file)
    profiles = {
        title.removeprefix("profile "): entries
        for title, entries in config.items()
        if title == "default" or title.startswith("profile ")
    }
    if name not in (None, "default", *profiles, *credentials):
        known = [*profiles, *credentials]
        raise InputError(
            f"There is no AWS profile {name!r} in {config_file} or {credentials_file}. "
            + (suggestion(str(name), known) if known else "Make it with `aws configure`.")
        )
    name = name or "default"
    entries = profiles.get(name, {}) | credentials.get(name, {})
    for_s3 = config.get(f"services {entries.get('services')}", {}).get("s3", "")
    own_endpoint = re.search(r"endpoint_url\s*=\s*(\S+)", for_s3)
    endpoint = own_endpoint[1] if own_endpoint else entries.get("endpoint_url")
    return AwsProfile(entries.get("region"), endpoint, _keys_of(name, entries))


def _sections(path: Path) -> dict[str, dict[str, str]]:
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read(path, encoding="utf-8-sig")
    except (configparser.Error, UnicodeError):  # its message quotes the line, which may be a key
        raise InputError(
            f"{path} is not a valid AWS settings file. Check it with `aws configure list`."
        ) from None
    return {" ".join(title.split()): dict(parser[title]) for title in parser.sections()}


def _keys_of(name: str, entries: dict[str, str]) -> KeySource | None:
    if any(key in entries for key in _NEEDS_BOTOCORE):
        return _BotocoreKeys(name)
    key_id, secret = entries.get("aws_access_key_id"), entries.get("aws_secret_access_key")
    return fixed_keys(key_id, secret, entries.get("aws_session_token"))


def fixed_keys(key_id: str | None, secret: str | None, token: str | None) -> KeySource | None:
    """A source of keys that never change. None unless both keys are given."""
    return None if key_id is None or secret is None else partial(Keys, key_id, secret, token)


class _BotocoreKeys:
    """A profile's keys from botocore, which renews temporary ones shortly before they lapse."""

    def __init__(self, profile: str) -> None:
        self.profile = profile
        self.credentials: Any = None

    def __call__(self) -> Keys:
        try:
            from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError
            from botocore.session import Session
        except ImportError:
            raise RefusedError(
                f"The AWS profile {self.profile!r} signs on, assumes a role or runs a program, "
                "which takes botocore. Install it with `pip install botocore`."
            ) from None
        try:
            self.credentials = self.credentials or Session(profile=self.profile).get_credentials()
            if self.credentials is None:
                raise NoCredentialsError
            frozen = self.credentials.get_frozen_credentials()
        except (BotoCoreError, ClientError, OSError, RuntimeError, ValueError) as error:
            raise RefusedError(
                f"The AWS profile {self.profile!r} gave no keys ({type(error).__name__}). Try "
                f"`aws sts get-caller-identity --profile {self.profile}`, or `aws sso login`."
            ) from None
        return Keys(frozen.access_key, frozen.secret_key, frozen.token)
