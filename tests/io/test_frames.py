"""A DataFrame in place of a table's path."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from stormgrid import InputError
from stormgrid.accuracy.matrix_file import read_matrix
from stormgrid.io.tables.read import read_table, table_name
from stormgrid.water.field import read_field_samples

COUNTS = [[5, 1], [2, 9]]


def read(source):
    return read_table(source, "table", lambda cells: "a" in cells, "It needs `a`.")


def test_a_frame_reads_as_its_csv(tmp_path):
    frame = pd.DataFrame(
        {
            "a": [" x, y ", 'say "é"', None, "007"],
            "float": [0.1 + 0.2, np.nan, 1e-30, 2.0],
            "single": np.float32([0.1, 1, 2, np.nan]),
            "nullable": pd.array([1, pd.NA, 3, 2**60], "Int64"),
            "day": pd.to_datetime(["2020-06-01", None, "2020-01-02", "2020-02-01"]),
        },
        index=[9, 4, 7, 1],
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    given, saved = read(frame), read(tmp_path / "t.csv")
    assert (given.header, given.rows) == (saved.header, saved.rows)


def test_numbers_are_exact_and_text_is_not_guessed():
    table = read(pd.DataFrame({"a": [1.234, -12.345]}))
    assert [table.number(row, 0) for row in table.rows] == [1.234, -12.345]
    table = read(pd.DataFrame({"a": ["1,234"]}))
    with pytest.raises(InputError, match=r"\(DataFrame\), line 2.*decimal or thousands"):
        table.number(table.rows[0], 0)


@pytest.mark.parametrize("drop", [True, False])
def test_a_named_index_is_read_once(drop):
    table = read(pd.DataFrame({"a": [7], "b": [8]}).set_index("a", drop=drop))
    assert (table.header, table.rows) == (["a", "b"], [(2, ["7", "8"])])


@pytest.mark.parametrize("classes", [["forest", "urban"], [41, 22], [0, 1]])
def test_an_error_matrix_has_its_classes_as_index_and_columns(classes):
    frame = pd.DataFrame(COUNTS, classes, classes)
    matrix = read_matrix(frame)
    assert (matrix.labels, matrix.counts.tolist()) == (list(map(str, classes)), COUNTS)
    assert read_matrix(frame.rename_axis("reference")).counts.T.tolist() == COUNTS


def test_field_samples():
    taken = pd.Timestamp("2020-06-01 23:30", tz="US/Eastern")
    frame = pd.DataFrame({"lon": [-78.125], "lat": [35.375], "date": [taken], "Secchi": [1.234]})
    name, samples = read_field_samples(frame, None)
    assert name == "Secchi"
    assert samples.iloc[0].tolist() == [2, -78.125, 35.375, date(2020, 6, 1), 1.234]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (pd.DataFrame, "no header row"),
        (lambda: pd.DataFrame({"a": []}), "no rows"),
        (lambda: pd.DataFrame({("a", "b"): [1]}), "2 levels"),
        (lambda: pd.DataFrame({"a": np.zeros(1_000_001)}), "over 1,000,000 cells"),
        (lambda: pd.DataFrame({"a": ["x" * 200_000]}), "over 100,000 characters"),
        (lambda: pd.DataFrame({"a": ["x" * 100_000] * 201}), "over 20 MB"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        read(make())


def test_a_name_holds_no_token():
    assert "secret" not in table_name("https://127.0.0.1/t.csv?sig=secret")
