"""Synthetic kiln trials."""

import tomli_w

from support.plant import join_lines


def add_study(plant, settings, name="trial", role="baseline", **files):
    plant.files[f"studies/{name}/study.toml"] = tomli_w.dumps(settings)
    plant.files |= {f"studies/{name}/{dataset}.csv": text for dataset, text in files.items()}
    return plant.set({f"{role}.methane_t_per_t": None, f"{role}.study": name})


def add_regression_study(plant, field_c=(500, 600), points=5, role="baseline"):
    """The line is 0.05 × T − 10 kg/t, with each run 0.5 kg/t above or below it."""
    lab = [f"{t},{t / 20 - 10 + error / 2},{y}" for t, y in ((400, 40), (550, 32), (700, 25)) for error in (-1, 1)]
    field = [f"K{k},{point},{t},30" for k, t in enumerate(field_c) for point in range(points + k)]
    return add_study(
        plant,
        {"annex": 1},
        role=role,
        lab=join_lines("temperature_c,ch4_kg_per_t,yield_pct", *lab),
        field=join_lines("kiln,location,temperature_c,yield_pct", *field),
    )


def add_helium_study(plant, families, production=None, role="baseline"):
    """Each run gives the stated kg/t under version 04: 1,000 Nm³/h of flue gas for an hour, from 1 t of dry wood."""
    runs, analyses = [], []
    for family, factors in families.items():
        for number, kg in enumerate(factors):
            runs.append(f"{family}{number},{family},1250,25,1,100,60")
            analyses += [f"{family}{number},{m},1005,{kg * 22.413 / 16.043 / 10:.14f}" for m in range(0, 61, 15)]
    return add_study(
        plant,
        {"annex": 3, "runs": len(runs), "families": production or dict.fromkeys(families, 1000)},
        role=role,
        runs=join_lines("run,family,wood_kg,moisture_dry_basis_pct,helium_nm3_h,helium_purity_pct,duration_min", *runs),
        analyses=join_lines("run,elapsed_min,helium_ppm,ch4_pct", *analyses),
    )


def add_mass_balance_study(plant, balance, run, interval, name="trial", role="baseline"):
    """Eight alike runs. Each has two intervals, of which the second draws twice as much of the same smoke."""
    condensate, gas, rest = interval.split(",", 2)
    intervals = [f"{float(condensate) * k},{float(gas) * k},{rest}" for k in (1, 2)]
    runs = "run,family,wood_kg,moisture_dry_basis_pct,charcoal_kg,brands_kg,wood_nitrogen_pct,charcoal_nitrogen_pct"
    gases = "run,condensate_kg,gas_m3,gas_temperature_c,gas_pressure_atm,co2_pct,co_pct,o2_pct,h2_pct,n2_pct,ch4_pct"
    return add_study(
        plant,
        {"annex": 2, "balance": balance, "runs": 8, "families": {"brick": 1000}},
        name,
        role,
        runs=join_lines(f"{runs},duration_min", *(f"R{n},brick,{run},720" for n in range(8))),
        intervals=join_lines(gases, *(f"R{n},{row}" for n in range(8) for row in intervals)),
    )
