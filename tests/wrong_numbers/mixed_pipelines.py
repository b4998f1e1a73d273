"""Small synthetic pipelines that mix all the features of a run, drawn from a seed."""

import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from hypothesis import strategies as st

import stormgrid
from tests.synthetic import TRANSFORM, layer, pixel_box, write_raster

HEIGHT, WIDTH = 18, 24
CODES = np.uint8([11, 22, 23, 24, 41, 82])
FEATURES = (
    "links", "terrain", "samples", "scenario", "rebuilding", "existing", "plan", "rules",
    "measured paving", "gaps", "overlaps", "storm", "varied rain", "other tables", "blank cell",
)  # fmt: skip
PRACTICES = pd.DataFrame(
    {
        "practice": ["swale", "pond", "filter"],
        "cost_per_ha": [20_000, 60_000, 150_000],
        "TSS": [0.4, 0.7, 0.9],
        "TP": [-0.3, 0.45, None],
    }
)
TABLE = pd.DataFrame(
    {
        "code": CODES,
        "name": ["water", "houses", "flats", "downtown", "forest", "crops"],
        "impervious": [0, 0.35, 0.65, 0.9, 0, 0.02],
        "TSS": [0, 100, 120, 150, 30, 200],
        "TP": [0, 0.3, 0.35, 0.4, 0.05, 0.6],
        "TN": [0, 2, 2.2, None, 1, 4],
    }
)

mixes = st.tuples(
    st.integers(0, 2**32 - 1), st.fixed_dictionaries(dict.fromkeys(FEATURES, st.booleans()))
)


@dataclass
class Mix:
    """A place and its pipeline. Its parts are attributes, for a test to change between runs."""

    folder: Path
    rng: np.random.Generator
    has: dict
    n_runs: int = 0
    samples: pd.DataFrame | None = None
    steps: list = field(default_factory=list)

    def __post_init__(self):
        rng, has = self.rng, self.has
        self.codes = rng.choice(CODES, (HEIGHT // 3, WIDTH // 3)).repeat(3, 0).repeat(3, 1)
        self.codes[:3, :15] = np.repeat(CODES[1:], 3)  # so that each is there to be named
        if has["gaps"]:
            self.codes[3:][rng.random((HEIGHT - 3, WIDTH)) < 0.08] = 0
        self.paving = rng.uniform(0.05, 0.95, (HEIGHT, WIDTH)).astype("f4")
        self.rain = rng.uniform(0.8, 1.2, (HEIGHT, WIDTH)).astype("f4")
        self.transform = TRANSFORM
        cuts = [1, rng.uniform(6, 9), rng.uniform(13, 17), WIDTH - 1]
        self.basins = {
            n: pixel_box(cuts[i], 1, cuts[i + 1], HEIGHT - 1) for i, n in enumerate("abc")
        }
        self.links = {"a": "b", "b": "c", "c": None} if has["links"] else None
        if has["overlaps"] and not has["links"]:
            self.basins["extra"] = self.blob(3, 6) & pixel_box(1, 1, WIDTH - 1, HEIGHT - 1)
        if has["rebuilding"]:
            self.steps += [self.change() for _ in range(rng.integers(1, 3))]
        if has["scenario"]:
            self.steps += [self.practice() for _ in range(rng.integers(1, 4))]
        self.existing = self.blob(0.4, 6) if has["existing"] else None
        self.goal = [{"budget": 10 ** rng.uniform(4, 7)}, {"target": f"{rng.integers(5, 99)}%"}][
            rng.integers(2)
        ] | {"treatable_share": rng.choice([1, 0.6])}
        if has["samples"]:
            sites = rng.choice(list("abc"), rng.integers(1, 4), replace=False)
            self.samples = sample_table({s: rng.uniform(30, 300, 5) for s in sites})

    def blob(self, least_pixels, most_pixels):
        """A slanted rectangle somewhere on the map, which may be smaller than a pixel."""
        x, y = self.rng.uniform(2, WIDTH - 2), self.rng.uniform(2, HEIGHT - 2)
        across, down = np.exp(self.rng.uniform(np.log(least_pixels), np.log(most_pixels), 2))
        box = pixel_box(x - across, y - down, x + across, y + down)
        return shapely.affinity.rotate(box, self.rng.uniform(0, 90))

    def where(self):
        keys = {"polygons": layer([self.blob(0.3, 8)])} if self.rng.random() < 0.8 else {}
        return keys | ({"only": [22, 24, 82]} if self.rng.random() < 0.3 else {})

    def change(self):
        return self.where() | {"land_use": int(self.rng.choice([22, 24, 41])), "cost_per_ha": 100}

    def practice(self):
        row = PRACTICES.iloc[self.rng.integers(3)]
        share = {"treated_share": self.rng.choice([1, 0.5, 0.2])}
        return self.where() | step_of(row) | share | {"untreated_only": self.rng.random() < 0.3}

    def raster(self, name, values, **options):
        path = self.folder / f"{name}-{self.n_runs}.tif"
        return write_raster(path, values, transform=self.transform, **options)

    def pipeline(self):
        has, depth_mm = self.has, 40 if self.has["storm"] else 1_000
        watersheds = layer(self.basins.values(), name=list(self.basins))
        area = {"watersheds": watersheds, "name_column": "name"}
        if self.links:
            watersheds["to"], area["downstream_column"] = watersheds.name.map(self.links), "to"
        rain = self.raster("rain", self.rain * depth_mm) if has["varied rain"] else depth_mm
        loads = {
            "coefficients": TABLE if has["blank cell"] else "nsqd",
            "storm_mm" if has["storm"] else "rainfall_mm": rain,
        }
        land_use = {"map": self.raster("map", self.codes, nodata=0)}
        land_use |= {} if has["blank cell"] else {"legend": "nlcd"}
        if has["rules"]:
            land_use["rules"] = [{"then": 23, "when": ["class is 82", "distance to 24 < 50"]}]
        if has["measured paving"]:
            loads["impervious"] = self.raster("paving", self.paving)
        if has["other tables"] and not has["blank cell"]:
            loads["other_tables"] = ["nlcd"]
        chunk = int(self.rng.choice([7, 16, 64]))  # each run has its own, which must not matter
        output = {"path": self.folder / f"out-{self.n_runs}", "chunk": chunk}
        sections = {"area": area, "land_use": land_use, "loads": loads, "output": output}
        if self.steps:
            sections["scenarios"] = [{"name": "built", "steps": self.steps}]
            output["scenario"] = "built"
        if self.samples is not None:
            sections["monitoring"] = {"samples": self.samples}
        if has["terrain"]:
            rows, columns = np.indices((HEIGHT, WIDTH))
            heights = (200 - columns + abs(rows - HEIGHT // 2)).astype("f4")
            sections["terrain"] = {"dem": self.raster("dem", heights)}
        if has["plan"]:
            existing = {"existing": layer([self.existing])} if self.existing else {}
            sections["priorities"] = {"practices": PRACTICES, **self.goal, **existing}
        return sections

    def run(self, change=lambda sections: None):
        self.n_runs += 1
        change(sections := self.pipeline())
        return stormgrid.run(sections, progress=False)

    def make_uniform(self, code):
        self.codes[:], self.paving[:], self.rain[:] = code, 0.5, 1

    def shift_by_half_a_pixel(self):
        self.transform = TRANSFORM @ Affine.translation(0.5, -0.5)


def step_of(practice):
    """A row of `PRACTICES` as the keys of a scenario's step."""
    rates = practice[["TSS", "TP"]].dropna().to_dict()
    return {"removal": rates, "cost_per_ha": float(practice["cost_per_ha"])}


def sample_table(tss_by_site):
    rows = [
        (site, f"2021-06-{day + 1:02}", value)
        for site, values in tss_by_site.items()
        for day, value in enumerate(values)
    ]
    return pd.DataFrame(rows, columns=["watershed", "date", "TSS (mg/L)"])


@contextmanager
def drawn(mix, **fixed):
    """The place of a drawn mix. `fixed` turns features on or off, with _ for a space."""
    seed, has = mix
    has = has | {name.replace("_", " "): is_on for name, is_on in fixed.items()}
    with tempfile.TemporaryDirectory() as folder:
        yield Mix(Path(folder), np.random.default_rng(seed), has)
