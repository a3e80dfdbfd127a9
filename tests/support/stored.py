"""Writes tests/formats/format-N.zip: synthetic portfolios with issuances, as this version stores them.

Run it once for each released format, and never again for that format. An argument names another zip, for a trial.
"""

import shutil
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    tests = Path(__file__).parents[1]
    sys.path[0] = str(tests)
    import duckdb

    from kilnledger.pipelines import api
    from kilnledger.pipelines.storage.format_version import FORMAT
    from support import trials
    from support.issuing import build_period_ends, confirm_open_findings, create_monthly_biomass_plant, issue_period
    from support.plant import Plant, create_biomass_plant

    target = Path(sys.argv[1]) if sys.argv[1:] else tests / f"formats/format-{FORMAT}.zip"
    if target.exists():
        sys.exit(f"{target} exists, and a sample is never written again.")
    with tempfile.TemporaryDirectory() as directory:
        create_biomass_plant(Path(directory)).write()
        plant = trials.add_regression_study(Plant(Path(directory)))
        plant.run()
        api.issue(directory, "plant", 2021, accept_all="Synthetic")
        plant.log("03-01 06:00", "03-01 07:00", None).run()
        with duckdb.connect(plant.out / "warehouse.duckdb") as db:
            db.execute("create table prices as select 7 as price")

        # A second portfolio, with periods, a withdrawal, and a debt that has been deducted.
        other = create_monthly_biomass_plant(Path(directory, "periods")).set(
            build_period_ends("2020-06-30", "2021-06-30", "2021-12-31")
        )
        issue_period(other, "2020-06-30", by="Operator")
        api.withdraw(other.portfolio, other.name, "2020-06-30", reason="Synthetic")
        issue_period(other, "2020-06-30")
        other.files["biomass_2020.csv"] = other.files["biomass_2020.csv"].replace("2020-1,10", "2020-1,9")
        issue_period(other, "2021-06-30")

        # A third, with a year that a registry issued before, a claim that it answered, and a cited document.
        third = create_monthly_biomass_plant(Path(directory, "history"), years=(2019, 2020, 2021))
        third.set({"years.2020.baseline_evidence": "evidence/survey.txt"}).write()
        (third.directory / "evidence").mkdir()
        (third.directory / "evidence/survey.txt").write_text("A synthetic survey.")
        api.record(third.portfolio, third.name, 2019, quantity=14_000, serials="SYNTHETIC-1-14000")
        api.issue(third.portfolio, third.name, 2020)
        api.record(third.portfolio, third.name, 2020, quantity=14_200)

        # A fourth, with an outlier in each year. The first is confirmed, and the second is withheld.
        fourth = create_monthly_biomass_plant(Path(directory, "withheld"), years=(2019, 2020))
        for name in ("biomass_2019.csv", "biomass_2020.csv"):
            fourth.files[name] = fourth.files[name].replace(",1012", ",2012")
        confirm_open_findings(fourth.write().portfolio, fourth.name, 2019)
        api.issue(fourth.portfolio, fourth.name, 2019)
        api.issue(fourth.portfolio, fourth.name, 2020, accept_all="Synthetic")

        for out in (plant.out, other.out, third.out, fourth.out):
            shutil.rmtree(out / "reports")
            for note in out.glob("store/projects/*/seen.json"):
                note.unlink()
        shutil.make_archive(str(target.with_suffix("")), "zip", directory)
