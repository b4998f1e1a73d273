"""Signatures of code from outside stormgrid, so that an edit to it is noticed like one to a file.

A package counts by all its source files, as they were when it was imported. A script or a
notebook has no files of its own to go by, so its functions count by what they are compiled to.
"""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

_SOURCE_SUFFIXES = (".py", ".so", ".pyd")
# Where methods, properties, cached and vectorised functions and numba's kernels keep the function.
_WRAPPED = ("__func__", "fget", "func", "__wrapped__", "pyfunc", "py_func")
_packages: dict[str, str] = {}  # the signature of each, by its name


def package_of(code: Any) -> str:
    """The top-level package or module that defines a class or a function."""
    return str(code.__module__).partition(".")[0]


def is_outside(code: Any) -> bool:
    return package_of(code) != "stormgrid"


def sign_code(code: Any) -> None:
    """Note its package's files as it is defined: a later edit does not change what is loaded."""
    module = sys.modules.get(name := package_of(code))
    if not is_outside(code) or name in ("__main__", "__mp_main__") or module is None:
        return
    roots = [*getattr(module, "__path__", ())] or [getattr(module, "__file__", None)]
    digest = hashlib.sha256()
    for root in map(Path, filter(None, roots)):
        for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
            if path.suffix in _SOURCE_SUFFIXES and path.is_file():
                digest.update(path.name.encode() + path.read_bytes().replace(b"\r\n", b"\n"))
    _packages[name] = digest.hexdigest()


def packages_of(codes: Iterable[Any]) -> dict[str, str]:
    """The signatures of the packages that a worker must import to run these."""
    names = {package_of(code) for code in codes if not _travels_whole(code)}
    return {name: _packages[name] for name in sorted(names & _packages.keys())}


def trouble_with_packages(wanted: Mapping[str, str]) -> str | None:
    """Say which of the client's packages this process lacks, or has in another version."""
    for name, signature in wanted.items():
        try:
            module = import_module(name)
        except ImportError as error:
            return f"It cannot import the package {name} ({error}). Install it on every worker."
        if name not in _packages:
            sign_code(SimpleNamespace(__module__=module.__name__))
        if _packages[name] != signature:
            return (
                f"Its package {name} differs from the client's. "
                "Install the same on every worker, and restart them."
            )
    return None


def signature_of_code(code: Any) -> list[Any]:
    """Values that differ if an outside class or function was edited."""
    own = list(_compiled(code, set())) if _travels_whole(code) else []
    return [code.__module__, code.__qualname__, _packages.get(package_of(code)), *own]


def _travels_whole(code: Any) -> bool:
    """Whether it is sent to workers by value, since they could not import it."""
    return package_of(code) not in _packages or "<" in code.__qualname__


def _compiled(thing: Any, seen: set[int]) -> Iterator[Any]:
    """A script's code, and the values and other code of the user's that it names."""
    if isinstance(thing, CodeType):
        yield thing.co_code, thing.co_names
        parts: Iterable[Any] = thing.co_consts
    elif isinstance(thing, type | FunctionType):
        yield thing.__qualname__
        is_new = id(thing) not in seen and (not seen or _is_the_users(thing.__module__))
        seen.add(id(thing))
        parts = _named_by(thing) if is_new else ()
    elif isinstance(thing, partial):
        parts = thing.func, thing.args, thing.keywords
    elif wrapped := [
        getattr(thing, name)
        for name in _WRAPPED
        if hasattr(type(thing), name) or name in getattr(thing, "__dict__", ())
    ]:
        parts = wrapped[:1]
    else:
        yield sorted(map(repr, thing)) if isinstance(thing, set | frozenset) else NamedValue(thing)
        parts = [type(thing)] if _is_the_users(type(thing).__module__) else []
    yield from (part for each in parts for part in _compiled(each, seen))


def _is_the_users(module: str) -> bool:
    """Whether a module is a script or a file beside one, and neither installed nor stormgrid's."""
    name = str(module).partition(".")[0]
    if name == "stormgrid" or name in sys.stdlib_module_names - {"__main__"}:
        return False
    parts = Path(getattr(sys.modules.get(name), "__file__", None) or "").parts
    return name == "__main__" or not {"site-packages", "dist-packages"} & set(parts)


def _named_by(code: Any) -> list[Any]:
    if isinstance(code, type):
        own = (
            name for name in vars(code) if not name.startswith(("__", "_abc")) or name == "__call__"
        )
        return [*code.__bases__, *(vars(code)[name] for name in own)]
    names, waiting = [], [code.__code__]
    while waiting:
        names += (own := waiting.pop()).co_names
        waiting += (each for each in own.co_consts if isinstance(each, CodeType))
    named = [code.__globals__[name] for name in names if name in code.__globals__]
    modules = [m for m in named if isinstance(m, ModuleType) and _is_the_users(m.__name__)]
    return [
        code.__code__,
        code.__defaults__,
        code.__kwdefaults__,
        *(cell.cell_contents for cell in code.__closure__ or ()),
        *(each for each in named if not isinstance(each, ModuleType)),
        *(vars(module)[name] for module in modules for name in names if name in vars(module)),
    ]


class NamedValue(NamedTuple):
    """A value that a script's code names, which may be of any type."""

    value: Any
