import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Transformer

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.engine.memory import IDLE_BYTES
from tests.synthetic import (
    BANDS,
    CLEAR,
    CLOUD,
    CRS,
    TRANSFORM,
    answer,
    command,
    item_for,
    layer,
    pixel_box,
    to_toml,
    write_catalog,
    write_scene,
)


class Lake:
    """120 x 120 pixels of water with a plume on 0.5 % of it, and land to the east."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.is_water, self.plume = np.zeros((2, 120, 160), bool)
        self.is_water[:, :120], self.plume[30:38, 50:59] = True, True
        spectra = np.array(
            [
                [500, 800, 700, 3000, 2200, 1200],
                [600, 700, 400, 200, 100, 80],
                [600, 750, 500, 300, 100, 80],
            ]
        )
        noise = np.random.default_rng(0).normal(0, 15, (6, 120, 160))
        self.counts = (spectra.T[:, self.is_water.astype(int) + self.plume] + noise).astype(
            np.uint16
        )
        write_catalog(folder, [self.scene("lake")])

    def scene(self, name, counts=None, qa=None, **about):
        bands = dict(zip(BANDS, self.counts if counts is None else counts, strict=False))
        return write_scene(
            self.folder,
            name,
            bands | ({} if qa is None else {"qa_pixel": qa.astype(np.uint16)}),
            **about,
        )

    def pipeline(self, scenes=None, output=None, **keys):
        sections = {
            "scenes": {"catalog": "stac.json", **(scenes or {})},
            "water": keys or None,
            "output": output,
        }
        (path := self.folder / "lake.toml").write_text(to_toml(sections))
        return path

    def run(self, client=None, **keys):
        self.record = stormgrid.map_water(self.pipeline(**keys), client).record
        return xr.open_zarr(self.out / "water.zarr").load()

    def field(self, rows):
        to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True).transform
        places = (to_degrees(*(TRANSFORM @ (x + 0.5, y + 0.5))) for y, x, *_ in rows)
        lines = [
            ";".join(map(str, ["S", *at, *row[2:]])) for at, row in zip(places, rows, strict=True)
        ]
        (self.folder / "field.csv").write_text("\n".join(["Site;Lon;Lat;Date;Secchi (m)", *lines]))
        return "field.csv"


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path)


@pytest.mark.parametrize("assign", ["nearest", "projection"])
def test_a_small_plume_gets_its_own_class(lake, assign):
    classes = lake.run(assign=assign).water_class.to_numpy()
    assert (np.isfinite(classes) == lake.is_water).all()
    assert ((classes == 2) == lake.plume).all()
    plume = pd.read_csv(lake.out / "water_classes.csv").iloc[1]
    assert (plume.area_ha, plume.red) == pytest.approx((72 * 0.09, 500), rel=0.01)


def test_chunks_and_workers_change_nothing_and_a_rerun_resumes(lake, client):
    whole, table = lake.run(), pd.DataFrame(lake.record["classes"])
    xr.testing.assert_identical(lake.run(client, output={"path": "out", "chunk": 50}), whole)
    (lake.out / ".stormgrid/water.json").unlink()
    (lake.out / "water.zarr/blend/c/0/0").unlink()
    xr.testing.assert_identical(lake.run(output={"chunk": 50}), whole)
    pd.testing.assert_frame_equal(pd.DataFrame(lake.record["classes"]), table)
    assert lake.record["computed_chunks"] == {"water": 1}
    assert "water_class.tif" in answer("export", lake.out)["files"]


def test_the_date_that_is_clearest_here_with_water_from_its_qa(lake):
    flagged = lake.is_water & (np.arange(160) < 100)
    qa = np.where(flagged, CLEAR | 128, CLEAR)
    clouded = np.where(np.arange(160) < 30, CLOUD, qa)
    scenes = [
        lake.scene("a", qa=clouded, date="2020-06-01", **{"eo:cloud_cover": 1}),
        lake.scene("b", qa=qa, date="2020-06-17", **{"eo:cloud_cover": 40}),
    ]
    write_catalog(lake.folder, scenes)
    assert (lake.run().water_class.notnull() == flagged).all()
    assert (lake.record["dates"], lake.record["found_by"]) == ("2020-06-17", "qa")
    assert (lake.run(scenes={"composite": "median"}).water_class.notnull() == flagged).all()
    assert len(lake.record["scenes"]) == 2


def test_polygons_and_perfectly_even_water(lake):
    write_catalog(lake.folder, [lake.scene("even", np.full((3, 120, 160), 50, np.uint8))])
    layer([pixel_box(0, 0, 30, 20)]).to_file(lake.folder / "lake.gpkg")
    assert int((lake.run(polygons="lake.gpkg").water_class == 1).sum()) == 600


def test_field_samples(lake):
    rows = [(31 + n, 52, "02.06.2020", "0,5") for n in range(6)] + [
        (90, 9 * n, "30.05.2020", "3,0") for n in range(9)
    ]
    rows += [
        (5, 5, "20.06.2020", 9),
        (5, 150, "01.06.2020", 9),
        (5, 900, "01.06.2020", 9),
        (6, 6, "01.06.2020", ""),
    ]
    with pytest.warns(StormgridWarning, match="no value on lines 20"):
        lake.run(field_samples=lake.field(rows))
    field = lake.record["field"]
    assert (field["used"], field["measured"]) == (15, "Secchi (m)")
    assert field["rmse"] < field["rmse_of_mean"] / 3
    assert [row["field_mean"] for row in lake.record["classes"]] == [3, 0.5]
    assert pd.read_csv(lake.out / "water_samples.csv").status[15:].tolist() == [
        "too far in time",
        *["not on mapped water"] * 2,
    ]
    with pytest.raises(InputError, match=r"line 3, has '2\.\.5'"):
        lake.run(field_samples=lake.field([rows[0], (1, 1, "01.06.2020", "2..5")]))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (np.s_[:, :, 120:], "No water was found"),
        (np.s_[:, :8, 116:], "Too few water pixels"),
        (np.s_[:3], "too few bands"),
    ],
)
def test_bad_input(lake, part, message):
    write_catalog(lake.folder, [lake.scene("part", lake.counts[part])])
    result = command("water", lake.pipeline(), "--workers", 1)
    assert result.exit_code == 2
    assert message in result.stderr


def test_most_of_the_water_found_on_raleigh_is_mapped_water(shared, tmp_path):
    files = {
        b: shared / f"data/raleigh/lsat7_2000_{n}0.tif"
        for b, n in zip(BANDS, "123457", strict=True)
    }
    write_catalog(tmp_path, [item_for("raleigh", files)])
    stormgrid.map_water(
        {"scenes": {"catalog": tmp_path / "stac.json"}, "output": {"path": tmp_path / "out"}}
    )
    found = xr.open_zarr(tmp_path / "out/water.zarr").water_class
    truth = xr.open_dataarray(shared / "data/raleigh/landclass96.tif", engine="rasterio")[
        0
    ].rio.reproject_match(found)
    assert (truth.to_numpy() == 6)[found.notnull()].mean() > 0.75


def test_a_date_with_field_samples_comes_first(lake):
    write_catalog(lake.folder, [lake.scene("a"), lake.scene("b", date="2020-06-17")])
    rows = [(90, 9 * n, "2020-06-02", n) for n in range(4)]
    lake.run(field_samples=lake.field(rows))
    assert (lake.record["dates"], lake.record["field"]["used"]) == ("2020-06-01", 4)
    with pytest.raises(InputError, match="line 6, has -9999"):
        lake.run(field_samples=lake.field([*rows, (1, 1, "2020-06-02", -9999)]))


def test_a_remote_scene_is_fetched_once(site):
    lake = Lake(site.folder)
    write_catalog(site.folder, [site.serve(lake.scene("lake"))])
    lake.run()
    assert 0.9 < sum(site.reads) / sum(p.stat().st_size for p in site.folder.glob("lake/*")) < 1.1


def test_a_dry_run_gives_tasks_bytes_and_memory(lake):
    record = stormgrid.map_water(lake.pipeline(), dry_run=True).record
    assert record["tasks"] == 3  # each pass reads the one chunk
    assert record["bytes_to_read"] > 0
    assert record["peak_memory_bytes"] > IDLE_BYTES + lake.counts.nbytes
