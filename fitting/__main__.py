"""Fit the table to all sites, and write it into the package."""

import argparse
from pathlib import Path

from fitting.data import read_database
from fitting.table import fit_table

TABLE = Path(__file__).resolve().parents[1] / "stormgrid/loads/tables/nsqd.toml"

parser = argparse.ArgumentParser(prog="python -m fitting", description=__doc__)
parser.add_argument("folder", type=Path, help="holds sites.csv and events.csv")
parser.add_argument("--out", type=Path, default=TABLE)
arguments = parser.parse_args()
arguments.out.write_text(fit_table(*read_database(arguments.folder)), encoding="utf-8")
print(f"Wrote {arguments.out}.")
