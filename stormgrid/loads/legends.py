"""The published legends, and whether two names of a class can mean the same land."""

import re
import tomllib
from dataclasses import dataclass, field
from functools import cache
from importlib import resources

from stormgrid.errors import check_choice
from stormgrid.io.names import normalise_name

NLCD = "nlcd"
OWN = "own"  # a legend that nobody published: no code is joined by its number
LEGENDS = (NLCD, "nlcd-1992", "corine", "worldcover", "c-cap", "io-lulc")

_SPELLINGS = {"ccap": "c-cap", "nlcd1992": "nlcd-1992", "esa-worldcover": "worldcover"}
_FILLERS = {"", "and", "or", "of", "land", "area", "areas"}
_STEM = 5  # letters: publishers differ in plurals and endings
_COVERS = {
    "water": "water|lake|river|sea$|ocean|pond|reservoir|stream|lagoon|estuaries|aquatic",
    "ice": "ice$|snow|glacier",
    "built": "develop|urban|built|resid|hous|commerc|industr|road|transport|imperv|settle|airport",
    "bare": "bare|barren|rock|sand|sediment|beach|quarr|mine|shore",
    "trees": "forest|wood|tree|conifer|decid|evergreen",
    "low plants": "shrub|scrub|heath|grass|herb|range|meadow|pasture|hay$|tundra",
    "farm": "crop|agri|farm|cultiv|arable|orchard|vine|rice|pasture|hay$|fallow",
    "wetland": "wetland|marsh|swamp|bog|mangrove|flooded",
}


@dataclass(frozen=True)
class KnownLegend:
    key: str
    title: str
    names: dict[int, str]
    rows: dict[int, str]  # each code's row in the table nlcd
    missing: list[int]  # codes for "no data"
    file_name: str = ""  # a pattern for the names that its publisher gives to files
    telling_from: int | None = None  # lower codes are in too many legends to tell this one
    onto: dict[str, dict[str, str]] = field(default_factory=dict)

    def holds(self, code: int) -> bool:
        return code in self.rows or code in self.missing


def legend_key(given: str) -> str:
    key = normalise_name(given).replace("_", "-")
    return check_choice(_SPELLINGS.get(key, key), (*LEGENDS, OWN), "legend")


@cache
def known_legend(key: str) -> KnownLegend:
    file = resources.files("stormgrid.loads") / "crosswalks" / f"{key}.toml"
    document = tomllib.loads(file.read_text(encoding="utf-8"))
    classes = {code: each for each in document.pop("classes") for code in each["codes"]}
    names = {code: each["name"] for code, each in classes.items()}
    rows = {code: each["row"] for code, each in classes.items()}
    return KnownLegend(key, names=names, rows=rows, **document)


def likeness(first: str, second: str) -> float:
    """Score two names: 1 for the same words in any order, less if one adds words, and else 0."""
    fewer, more = sorted((_stems(first), _stems(second)), key=len)
    return len(fewer) / len(more) if fewer and fewer <= more else 0


def covers(name: str) -> set[str]:
    """The broad kinds of land that an English name speaks of."""
    words = normalise_name(name).split("_")
    return {kind for kind, start in _COVERS.items() if any(re.match(start, w) for w in words)}


def contradict(first: str, second: str) -> bool:
    """Whether both names are understood, and are of different kinds of land."""
    one, other = covers(first), covers(second)
    return bool(one and other and not one & other)


def _stems(name: str) -> set[str]:
    words = set(normalise_name(name).split("_")) - _FILLERS
    return {word.removesuffix("s")[:_STEM] for word in words if not word.isdecimal()}
