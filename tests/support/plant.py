"""A synthetic plant small enough to work out on paper.

Its daily figures are:

    260 t of wood at 30% moisture      Q = 200 t; BE = 200 × 0.025 × 21                 105
    one trip of each cargo             (50 km + 100 km over the baseline) × 0.001       0.15
    1,000 kWh and 0.5 t of diesel      0.5 + 0.5 × 43.3 × 74.8 / 1000                   2.11942
    ME = 200 × 0.005 = 1 t             fugitive: 0.1 × 1 × 21                           2.1
    50 Nm³/h of methane, 35.8 kg/h     flaring: 24 × 0.0358 × 0.1 × 21                  1.80432

So a day's ER is 98.82626, and the default two days give 197.65252.
"""

import datetime as dt
import shutil

import duckdb
import tomli_w

from kilnledger.pipelines import api

DAY_ER = 98.82626
ER = 197.65252
DECLARED = (
    "no_other_gases feedstock_source double_counting equipment_transfer scrapping baseline_kilns "
    "independent_trials gas_basis"
)
LOG_HEADER = "timestamp,temperature_c,flow_nm3_h,ch4_pct"


def join_lines(*rows):
    """Return the arguments as the lines of a text file."""
    return "".join(f"{row}\n" for row in rows)


def build_flare_readings(day, minutes=range(0, 1440, 5)):
    """Every value alternates, and each day has its own temperature, while the methane stays at 50 Nm³/h."""
    midnight = dt.datetime.fromisoformat(day)
    temperature_c = 800 + (midnight - dt.datetime(2021, 3, 1)).days % 100 * 2
    return [
        f"{midnight + dt.timedelta(minutes=m)},{temperature_c + m % 2},{('1000,5', '800,6.25')[m % 2]}" for m in minutes
    ]


def build_calibration_log(instrument, first_year, last_year):
    """Return a log in which `instrument`, given as "dataset,column", is calibrated on time each New Year."""
    rows = (f"{instrument},{year}-01-01,{year}-01-01,1" for year in range(first_year, last_year + 1))
    return join_lines("dataset,column,due,done,max_error_pct", *rows)


class Year:
    """A record, with its figures as attributes."""

    def __init__(self, record):
        self.record, self.status = record, record["status"]

    def __getattr__(self, name):
        assert self.status != "blocked", self.record["findings"]
        return self.record["result"][name] if name in self.record["result"] else self.record["figures"][name]["value"]

    def codes(self, severity):
        """Return the codes of the findings that have `severity`."""
        return {f["code"] for f in self.record["findings"] if f["severity"] == severity}

    def message(self, code):
        """Return the message of the finding with `code`."""
        return next(f["message"] for f in self.record["findings"] if f["code"] == code)

    @property
    def what_if(self):
        return {item["name"]: item["tco2e"] for item in self.record["details"]["what_if"]}


class Project:
    def __init__(self, portfolio, name, config, files):
        self.portfolio, self.name, self.config, self.files = portfolio, name, config, files
        self.directory, self.out = portfolio / "projects" / name, portfolio / "output"

    def set(self, settings):
        """Apply `settings` by dotted key. A value of None removes the key."""
        for key, value in settings.items():
            *tables, last = key.split(".")
            table = self.config
            for name in tables:
                table = table.setdefault(name, {})
            if value is None:
                table.pop(last, None)
            else:
                table[last] = value
        return self

    def write(self):
        """Write the configuration and the data files to the project directory."""
        shutil.rmtree(self.directory, ignore_errors=True)
        self.directory.mkdir(parents=True)
        (self.directory / "project.toml").write_text(tomli_w.dumps(self.config), "utf-8")
        for name, content in self.files.items():
            path = self.directory / (name if name.startswith(("studies/", "evidence/")) else f"exports/{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self

    def years(self):
        """Calculate every year and return the results by year."""
        self.write()
        (preview,) = (item for item in api.check(self.portfolio) if item.project_id == self.name)
        return {year: Year(record) for year, record in preview.years.items()}

    def year(self):
        """Calculate the project and return one year's result."""
        (only,) = self.years().values()
        return only

    def run(self, **options):
        """Run the pipeline on the project."""
        return api.run(self.write().portfolio, **{"reports": False, **options})

    def query(self, sql):
        """Run `sql` against the project's warehouse."""
        return query_warehouse(self.out, sql)


class Plant(Project):
    def __init__(self, portfolio, name="plant", days=("2021-03-01", "2021-03-02")):
        config = {
            "name": name.title(),
            "methodology": "AMS-III.K",
            "version": "05",
            "timezone": "UTC",
            "crediting_start": dt.date.fromisoformat(days[0]),
            "crediting_end": dt.date.fromisoformat(days[-1]),
            "feedstock": ["eucalyptus"],
            "regulation": "none",
            "raw_material_basis": "charged",
            "baseline": {"methane_t_per_t": 0.025},
            "kilns": {"methane_t_per_t": 0.005},
            "gas": {"use": "flare", "flare": "enclosed", "method": "flow", "max_methane_kg_h": 100},
            "transport": {"co2_t_per_km": 0.001, "baseline_raw_material_km": 12, "baseline_charcoal_km": 100},
            "electricity": {"co2_t_per_mwh": 0.5},
            "declarations": dict.fromkeys(DECLARED.split(), "Synthetic"),
            "years": {day[:4]: {"baseline_evidence": "Synthetic"} for day in days},
        }

        def build_daily_csv(header, *rows):
            return join_lines(header, *(f"{day},{row.format(n)}" for n, day in enumerate(days, 1) for row in rows))

        files = {
            "raw_material.csv": build_daily_csv("date,ticket,batch_id,material,wet_mass_t", "W{0},B{0},eucalyptus,260"),
            "moisture.csv": build_daily_csv("date,batch_id,moisture_dry_basis_pct", "B{0},30", "B{0}b,30"),
            "charcoal.csv": build_daily_csv("date,ticket,mass_t,moisture_wet_basis_pct", "C{0},60,5"),
            "trucks.csv": build_daily_csv(
                "date,ticket,cargo,distance_km,load_t", "R{0},raw_material,62,260", "C{0},charcoal,200,60"
            ),
            "electricity.csv": build_daily_csv("date,consumed_kwh", "1000"),
            "fuel.csv": build_daily_csv("date,ticket,fuel,quantity,unit", "F{0},diesel,0.5,t"),
            "calibrations.csv": build_calibration_log("raw_material,wet_mass_t", int(days[0][:4]), int(days[-1][:4])),
            "flare.csv": join_lines(LOG_HEADER, *(row for day in days for row in build_flare_readings(day))),
        }
        if len(days) >= 10:
            # So many equal samples would look copied. No weighing uses the batches b and c, and the mean stays 30.
            files["moisture.csv"] = build_daily_csv(
                "date,batch_id,moisture_dry_basis_pct", "B{0},30", "B{0}b,29.9", "B{0}c,30.1"
            )
        super().__init__(portfolio, name, config, files)

    def log(self, first, last, values):
        """Set the readings from `first` up to `last` (as "03-01 06:00") to `values`, or remove them if it is None."""
        header, *rows = self.files["flare.csv"].splitlines()
        rows = [(values and f"{row[:19]},{values}") if first <= row[5:16] < last else row for row in rows]
        self.files["flare.csv"] = join_lines(header, *filter(None, rows))
        return self

    def unlogged(self):
        """Gas is used for energy and nothing is logged, so that the crediting period may be long."""
        del self.files["flare.csv"]
        self.config["gas"] = {"use": "energy"}
        return self.set({f"years.{year}.operation_evidence": "Synthetic" for year in self.config["years"]})


def create_biomass_plant(portfolio, name="boiler", years=(2021,)):
    """AMS-III.E: 10,000 t a year at 0.015 TJ/t."""
    config = {
        "name": name.title(),
        "methodology": "AMS-III.E",
        "version": "early",
        "timezone": "UTC",
        "crediting_start": dt.date(years[0], 1, 1),
        "crediting_end": dt.date(years[-1], 12, 31),
        "biomass": {"energy_tj_per_t": 0.015},
        "years": {str(year): {"baseline_evidence": "Synthetic"} for year in years},
    }
    rows = (f"{year}-06-01,{name}-{year},10000" for year in years)
    files = {
        "biomass.csv": join_lines("date,ticket,mass_t", *rows),
        "calibrations.csv": build_calibration_log("biomass,mass_t", years[0], years[-1]),
    }
    return Project(portfolio, name, config, files)


def create_ten_year_plant(portfolio):
    """2012 to 2021, each with one day's records: ER is 100.63058, less a leakage of 250 in 2014."""
    plant = Plant(portfolio, "decade", [f"{year}-06-01" for year in range(2012, 2022)]).unlogged()
    period = {"crediting_start": dt.date(2012, 1, 1), "crediting_end": dt.date(2021, 12, 31)}
    return plant.set(period | {"years.2014.leakage_tco2e": 250})


DECADE_CREDITS = [100, 100, 0, 0, 51, 100, 100, 100, 100, 100]


def query_warehouse(output_directory, sql):
    with duckdb.connect(output_directory / "warehouse.duckdb", read_only=True) as db:
        return db.execute(sql).fetchall()


def dump_warehouse(output_directory):
    """Return the rows of the main warehouse tables, without the run history."""
    tables = ("emission_reductions", "findings", "figures", "files", "raw_material", "fuel", "flare_days")
    return {table: query_warehouse(output_directory, f"from {table} order by all") for table in tables}
