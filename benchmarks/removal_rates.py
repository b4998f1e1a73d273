"""The built-in removal rates against the International Stormwater BMP Database of April 2018.

A practice's removal is one minus the ratio of its median outflow and inflow concentrations, over
at least three storms that have a composite sample of both. Non-detects count as half their limit.
The database has no volumes, so water that soaks away earns no credit.
"""

import numpy as np
import pandas as pd
from real_data import DATA

from stormgrid.treatment.practices import load_practices

FEWEST_STORMS, FEWEST_PRACTICES = 3, 5
PRACTICES = {
    "BR": "biofiltration",
    "FS": "sand_filter",
    "BS": "dry_swale",
    "RP": "wet_pond",
    "WB": "constructed_wetland",
    **dict.fromkeys(("PA", "PC", "PM"), "permeable_pavement"),
    "GR": "green_roof",
}
POLLUTANTS = {
    "Total suspended solids": "TSS",
    "Phosphorus as P, Total": "TP",
    "Nitrogen, Total": "TN",
    "Copper, Total": "Cu",
    "Lead, Total": "Pb",
    "Zinc, Total": "Zn",
    "Kjeldahl nitrogen (TKN)": "TKN",
    "Nitrogen, Nitrite (NO2) + Nitrate (NO3) as N": "NO2_3",
    "BOD": "BOD",
    "Chemical oxygen demand, Low Level": "COD",
}


def paired_storms():
    columns = [
        "bmptype",
        "site_id",
        "bmp_id",
        "storm",
        "parameter",
        "wq_qual",
        "wq_value",
        "station",
        "sampletype",
    ]
    rows = pd.read_csv(DATA / "bmp-database/bmpdata.zip", encoding="latin-1", usecols=columns)
    rows = rows[rows.sampletype.str.contains("Composite", na=False) & (rows.wq_value > 0)]
    rows = rows.assign(
        practice=rows.bmptype.map(PRACTICES),
        pollutant=rows.parameter.map(POLLUTANTS),
        value=rows.wq_value * np.where(rows.wq_qual.isin(["U", "UJ"]), 0.5, 1),
    )
    storm = ["practice", "pollutant", "site_id", "bmp_id", "storm"]
    return rows.pivot_table("value", storm, "station")[["Inflow", "Outflow"]].dropna()


def measured_removal(storms):
    """The number of practices, and the quartiles of their removal."""
    sites = storms.groupby(["practice", "pollutant", "site_id", "bmp_id"])
    medians = sites.median()[sites.size() >= FEWEST_STORMS]
    spread = (1 - medians.Outflow / medians.Inflow).groupby(["practice", "pollutant"]).describe()
    return spread.loc[spread["count"] >= FEWEST_PRACTICES, ["count", "25%", "50%", "75%"]]


def main():
    spread = measured_removal(paired_storms())
    built_in = load_practices(pollutants=list(POLLUTANTS.values()))
    print("| Practice | Pollutant | Built in | Measured | Middle half | Practices |")
    print("|---|---|---|---|---|---|")
    for at, practice in enumerate(built_in.names):
        for pollutant, rates in built_in.removal.items():
            if (practice, pollutant) in spread.index:
                count, low, median, high = spread.loc[practice, pollutant]
                rate = "none" if np.isnan(rates[at]) else f"{100 * rates[at]:.0f}"
                print(
                    f"| `{practice}` | {pollutant} | {rate} | {round(100 * median)} "
                    f"| {round(100 * low)} to {round(100 * high)} | {count:.0f} |"
                )
    print("\n[measured]")
    for practice, medians in spread["50%"].groupby("practice"):
        pairs = (f"{pollutant} = {median:.2f}" for (_, pollutant), median in medians.items())
        print(f"{practice:19} = {{ {', '.join(pairs)} }}")


if __name__ == "__main__":
    main()
