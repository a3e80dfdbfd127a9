"""The reference script: read the CSV files with pandas, sort the flare log and sum it, with no validation."""

import sys
from pathlib import Path

import pandas as pd


def calculate_reduction(year_directory: Path) -> float:
    """Return the approximate emission reduction in tCO2e of the exports in `year_directory`."""
    tables = {}
    for path in year_directory.glob("*.csv"):
        if "flare" not in path.name:
            tables[path.stem.rpartition("_")[0]] = pd.read_csv(path)
    log_path = year_directory / f"flare_{year_directory.name}.csv"
    log = pd.read_csv(log_path, parse_dates=["timestamp"]).sort_values("timestamp")
    duration_h = log["timestamp"].diff().shift(-1).dt.total_seconds().clip(upper=300) / 3600
    methane_kg = log["flow_nm3_h"] * log["ch4_pct"] / 100 * 0.716 * duration_h
    unburnt_kg = methane_kg * (1 - 0.9 * (log["temperature_c"] > 500))
    wet_to_dry_ratio = (tables["moisture"]["wet_mass_g"] / tables["moisture"]["dry_mass_g"]).mean()
    dry_mass_t = tables["raw_material"]["wet_mass_t"].sum() / wet_to_dry_ratio
    energy_tco2e = tables["electricity"]["consumed_kwh"].sum() * 0.00042 + tables["fuel"]["quantity"].sum() * 0.0027
    return float(21 * (dry_mass_t * (0.0142 - 0.0009) - unburnt_kg.sum() / 1000) - energy_tco2e)


if __name__ == "__main__":
    for directory in sorted(Path(sys.argv[1]).glob("projects/*/exports/*/")):
        print(directory, calculate_reduction(directory))
