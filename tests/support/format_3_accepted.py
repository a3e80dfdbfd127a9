"""Wrote tests/formats/format-3-accepted.zip under release 0.3.0: a synthetic plant, issued with accepted findings."""

import shutil
import sys
import tempfile
from pathlib import Path

from kilnledger.pipelines import api
from support.plant import Plant


def build_plant(portfolio):
    """Return a plant with a gap in its flare log, a missing declaration and no baseline evidence."""
    plant = Plant(portfolio).log("03-01 06:00", "03-01 12:00", None)
    plant.config["declarations"].popitem()
    return plant.set({"years.2021.baseline_evidence": None})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        build_plant(Path(directory)).write()
        api.issue(directory, "plant", 2021, accept_all="Seen on site", by="The operator")
        shutil.rmtree(Path(directory) / "output/reports")
        (Path(directory) / "output/warehouse.duckdb").unlink()
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", directory)
