"""What wrote formats/format-1-corrected.zip: synthetic plants that release acffd19 misread, and issued.

It ran once, with that release and its tests' `support` on the path. The archive is never written again.
"""

import datetime as dt
import io
import shutil
import sys
import tempfile
from pathlib import Path

import openpyxl

from kilnledger.pipelines import api
from kilnledger.pipelines.record import FORMAT
from support.plant import Plant, build_flare_readings, create_biomass_plant, join_lines

DAYS = ("2020-12-31", "2021-01-01")
"""One in each of two years."""


def build_workbook(rows, merged=None, hidden=False):
    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    for row in rows:
        sheet.append(row)
    if merged:
        sheet.merge_cells(merged)
    if hidden:
        book.active, sheet.sheet_state = book.create_sheet("Cover"), "hidden"
    book.save(content)
    return content.getvalue()


def create_misread_plant(portfolio):
    """Each of its files is read otherwise today, and none is refused."""
    plant, day = Plant(portfolio, "misread", DAYS), DAYS[0]
    log = [
        row.replace(",80", ",147") if row[11:13] != "03" else row
        for row in (*build_flare_readings(DAYS[0]), *build_flare_readings(DAYS[1]))
    ]
    log[100] = f"{log[100][:19]},1470,-2,5"
    del plant.files["flare.csv"], plant.files["moisture.csv"]
    plant.files |= {
        "logger.csv": join_lines("timestamp,Afterburner Temp F,flow_nm3_h,ch4_pct", *log),
        "flare_probe.csv": join_lines("timestamp,temperature_c", *(f"{day} 03:{m:02}:30,450" for m in range(0, 60, 5))),
        "raw_material_again.csv": join_lines(
            "date,ticket,batch_id,material,wet_mass_t", f"{day},w-1,B1,eucalyptus,130", f"{day},W7,B1,eucalyptus,20"
        ),
        "raw_material_tally.csv": join_lines("date,batch_id,material,wet_mass_t", f"{day},B1,eucalyptus,20"),
        "moisture.xlsx": build_workbook(
            [
                ["date", "batch_id", "moisture_dry_basis_pct"],
                *([day, "B1", 28], [day, None, 32], [DAYS[1], "B2", 30], [DAYS[1], "B2b", 30]),
            ],
            merged="B2:B3",
            hidden=True,
        ),
        "electricity.csv": join_lines(
            "date,reading_kwh",
            *(f"{dt.datetime(2020, 12, 31) + dt.timedelta(hours=6 * n)},{5000 + 250 * n}" for n in range(9)),
        ),
        "pump.csv": join_lines(
            "date,Pump,Slip,fuel,quantity,unit,Type",
            *(f"{on},{pump},{n},diesel,0.25,t,Выдача" for on in DAYS for pump, n in (("P", 1), ("P", 2))),
            f"{day},T,3,diesel,4,t,Приход",
        ).encode("cp1251"),
        "corrections.csv": join_lines(
            "file,line,column,was,becomes,reason,approved_by", "trucks.csv,2,distance_km,62,162,Subtotal,Manager"
        ),
        "calibrations.csv": join_lines(
            "dataset,column,due,done,max_error_pct,found_error_pct", "raw_material,wet_mass_t,2021-06-01,2021-01-05,1,3"
        ),
        "charcoal.csv": join_lines("date,ticket,mass_t,note", f"{day},C1,1,030,", f"{DAYS[1]},C2,30,"),
    }
    plant.config["exports"] = [
        {"files": "logger.csv", "dataset": "flare", "columns": {"temperature_c": "Afterburner Temp F"}},
        {
            "files": "pump.csv",
            "dataset": "fuel",
            "drop": {"Type": ["Приход"]},
            "columns": {"ticket": {"from": ["Pump", "Slip"]}},
        },
    ]
    return plant


def create_deficit_plant(portfolio):
    """The first year, which ends in a deficit, has a weighing twice. The second has a log that was cut short."""
    plant = Plant(portfolio, "deficit", DAYS).set({"years.2020.leakage_tco2e": 230})
    plant.files["raw_material_again.csv"] = join_lines(
        "date,ticket,batch_id,material,wet_mass_t", f"{DAYS[0]},W01,B1,eucalyptus,130"
    )
    log = (f"{on} {m // 60:02}:{m % 60:02},{m % 2 + 5},800,{1000 - m % 2}" for on in DAYS for m in range(0, 1440, 5))
    plant.files["flare.csv"] = join_lines("timestamp,ch4_pct,temperature_c,flow_nm3_h", *log)[:-2]
    return plant


def create_rejected_plant(portfolio):
    """Each of its odd files blocks today."""
    plant, day = Plant(portfolio, "refused", DAYS[1:]), DAYS[1]
    del plant.files["charcoal.csv"]
    plant.files |= {
        "flare.csv": plant.files["flare.csv"].replace("flow_nm3_h", "Gas lb/hr"),
        "electricity.csv": join_lines("date,Import kW", f"{day},1000"),
        "charcoal.xlsx": build_workbook([["date", "ticket", "mass_t"], [day, "C1", 30], ["#REF!", "#REF!", "#REF!"]]),
        "raw_material.csv": join_lines(
            "date,ticket,material,wet_mass_t,gross_t,tare_t", f"{day},W1,eucalyptus,130,140,30"
        ),
        "fuel.csv": join_lines("date,ticket,fuel,quantity,unit", f"{day},F1,diesel,0.3,t", f"{day},f-1,diesel,0.2,t"),
    }
    plant.config["exports"] = [
        {"files": "flare.csv", "dataset": "flare", "columns": {"flow_nm3_h": "Gas lb/hr"}},
        {"files": "electricity.csv", "dataset": "electricity", "columns": {"consumed_kwh": "Import kW"}},
    ]
    return plant


def issue_project(project, *years):
    api.run(project.write().portfolio, projects=[project.name], reports=False)
    for year in years:
        issued = api.issue(project.portfolio, project.name, year, accept_all="Synthetic")
        print(issued.pack.name, issued.credits, flush=True)


def main(target):
    assert FORMAT == 1
    portfolio = Path(tempfile.mkdtemp())
    issue_project(create_misread_plant(portfolio), 2020)
    issue_project(create_deficit_plant(portfolio), 2021)
    issue_project(create_rejected_plant(portfolio), 2021)

    # One plant's year stands twice, under two names. Its mapping adds up two columns with `from`.
    renamed = create_biomass_plant(portfolio, "before")
    issue_project(renamed, 2021)
    shutil.rmtree(renamed.directory)
    renamed.name, renamed.directory = "after", portfolio / "projects/after"
    renamed.files["biomass.csv"] = join_lines("date,ticket,Husk,Shell", "2021-06-01,before-2021,10000,0")
    columns = {"mass_t": {"from": ["Husk", "Shell"], "unit": "t"}}
    issue_project(renamed.set({"exports": [{"files": "biomass.csv", "dataset": "biomass", "columns": columns}]}), 2021)

    # The second revision of 2020 has other days than the first, and shares half of them with 2021.
    redrawn = create_biomass_plant(portfolio, "redrawn", (2020, 2021))
    issue_project(redrawn, 2020, 2021)
    issue_project(redrawn.set({"year_starts": "07-01"}), 2020)

    shutil.rmtree(portfolio / "output/reports")
    shutil.make_archive(str(Path(target).with_suffix("")), "zip", portfolio)


if __name__ == "__main__":
    main(sys.argv[1])
