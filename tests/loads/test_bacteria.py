"""Bacteria are counted, and never weighed."""

import pandas as pd
import pytest
import rasterio

import stormgrid
from tests.wrong_numbers.places import PIXEL_HA, Place, close_to, stripes


@pytest.mark.parametrize(
    ("heading", "value", "name"),
    [
        ("fecal_coliform", 2000, "fecal_coliform"),
        ("Ecoli_cfu_100ml", 2000, "Ecoli"),
        ("FC (MPN/mL)", 20, "FC_bacteria"),
    ],
)
def test_every_output_is_in_their_own_unit(tmp_path, heading, value, name):
    place = Place(tmp_path)
    place.raster("map.tif", stripes(1))
    table = place.text("table.csv", f"code,runoff_coefficient,TP,{heading}\n1,0.5,1,{value}\n")
    result = place.run(loads={"coefficients": table}, output={"layers": ["concentration"]})
    litres = 32 * PIXEL_HA * 10_000 * 500
    assert result.record[f"{name}_billion_cfu"] == close_to(litres * 20_000 / 1e9)
    for file in ("watersheds.csv", "sources.csv"):
        assert not [column for column in place.table(file) if column.startswith(f"{name}_kg")]
    mosaic = place.mosaic()
    assert mosaic.concentration.sel(pollutant=name)[0, 0] == pytest.approx(2000)
    assert "billion CFU" in mosaic["load"].units
    stormgrid.export(result, layers="load", progress=False)
    for pollutant, units in ((name, "billion CFU/ha/yr"), ("TP", "kg/ha/yr")):
        with rasterio.open(place.out / f"export/load_{pollutant}.tif") as file:
            assert file.units == (units,)


def test_a_mass_of_bacteria_is_refused(tmp_path):
    table = pd.DataFrame({"code": [1], "impervious": [0.5], "E. coli (mg/L)": [3]})
    with pytest.raises(stormgrid.InputError, match="mg/L"):
        stormgrid.estimate_loads(Place(tmp_path).raster("map.tif", stripes(1)), table, 1000)
