"""The built-in practices, and users' tables of them."""

import numpy as np
import pandas as pd
import pytest

from stormgrid import InputError
from stormgrid.treatment.practices import load_practices


def read(tmp_path, text):
    (tmp_path / "ours.csv").write_text(text, encoding="utf-8")
    return load_practices(tmp_path / "ours.csv", ("TSS", "TP"))


def test_built_in_costs_and_gaps():
    practices = load_practices(pollutants=("P", "TSS", "BOD", "TKN"))
    pond = practices.position("Wet pond")
    assert practices.cost_per_ha[pond] == pytest.approx(7.24 * 0.95 * 254 / 0.0283168, rel=1e-3)
    assert np.isnan(practices.cost_per_ha[practices.position("green_roof")])
    assert practices.removal["P"][pond] == 0.46
    assert np.isnan(practices.removal["BOD"]).all()
    notes = " ".join(practices.notes)
    assert "2019" in notes
    assert "BOD, TKN is given for any practice" in notes
    assert "wet pond 84 % against 72 %" in notes
    assert "wet pond 46 %" not in notes  # which is below what was measured


@pytest.mark.parametrize(
    "text",
    [
        'practice,cost_per_ha,TP\nPond,"$40,000",45%',
        'Our bids\n\nPractice,Cost per ha ($),TP removal (%),Source\nPond,"40,000.00",45,a bid',
        "practice;cost_per_ha;P\nPond;40.000 €;0,45",
        "practice;cost_per_ha;TP\nPond;40.000;0,45",
        "practice\tcost_per_acre\tTotal phosphorus\nPond\tUSD 16187.43\t45 %",
    ],
)
def test_a_table_as_people_save_it(tmp_path, text):
    practices = read(tmp_path, text)
    assert practices.names == ("Pond",)
    assert practices.cost_per_ha == pytest.approx([40_000])
    assert practices.removal["TP"] == pytest.approx([0.45])
    assert np.isnan(practices.removal["TSS"]).all()


def test_a_frame():
    frame = pd.DataFrame({"practice": ["Pond"], "cost_per_ha": [40.125], "TP": [0.125]})
    practices = load_practices(frame, ["TP"])
    assert (practices.cost_per_ha[0], practices.removal["TP"][0]) == (40.125, 0.125)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('TP\nPond,"-$40,000",45%', "line 2.*cannot be negative"),
        ('TP\nPond,"($40,000)",45%', "cannot be negative"),
        ("TP\nPond,,45%", "needs a cost"),
        ("TP\nPond,40.000,0.45", "decimal or thousands"),
        ("TP\nPond,9,120%", "'120%'.*from 0 to 100 %"),
        ("TP\nPond,9,45", "as 45% or 0.45"),
        ("TSSS\nPond,9,45%", "no such pollutant. Did you mean 'TSS'"),
        ("TP,P\nPond,9,45%,40%", "two columns for TP"),
        ("TP\nPond,9,45%\npond,8,40%", "lines 2 and 3"),
        pytest.param("TP" + "".join(f"\np{n},9,0.4" for n in range(201)), "limit is 200", id="big"),
    ],
)
def test_bad_tables(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "practice,cost_per_ha," + rows)
