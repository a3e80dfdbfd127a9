-- The warehouse's own tables, with year_so_far.sql, history.sql and analysis.sql. Each comment becomes one in DuckDB.
-- The datasets' tables derive from their pandera models. When this file changes, the next run recreates
-- these tables from the store, and leaves every other table and view alone. DuckDB 1.0 must be able to open them:
-- so no keys or constraints, and in a view no if() and no lambda.

-- One row per project.
create table projects (
    project_id varchar,  -- The project's directory name
    name varchar,  -- As project.toml gives it
    country varchar,  -- As project.toml gives it
    methodology varchar,  -- AMS-III.K or AMS-III.E
    timezone varchar,  -- The project's time zone
    crediting_start date,  -- First day of the crediting period
    crediting_end date,  -- Its last day
    registry_name varchar,  -- The registry
    registry_reference varchar,  -- The project's registry reference
    registry_registered date,  -- The day of registration
    registry_rules varchar,  -- The levies that apply; null means cdm
    version varchar,  -- The methodology's version, unless a year overrides it
    owed bigint,  -- Over-issued credits that its next issuances will be reduced by
    debt_unknown boolean,  -- Whether something issued can no longer be computed, so the over-issuance may be larger
    at_risk bigint,  -- Claimed or issued credits that open findings would withhold. They are not owed
    claimable bigint  -- Credits that its files support beyond what was issued, and that a revision would bring
);

-- One row per project-year. A blocked year has null figures. An issued year shows what was issued.
create table emission_reductions (
    project_id varchar,  -- The project's directory name
    year integer,  -- The calendar year in which the project-year starts
    period_start date,  -- First day
    period_end date,  -- Last day
    methodology varchar,  -- AMS-III.K or AMS-III.E
    version varchar,  -- 02, 04, 05 or early
    status varchar,  -- blocked, provisional, review or ok
    raw_material_dry_t double,  -- Q: dry raw material charged; null under AMS-III.E
    baseline_tco2e double,  -- BE: baseline emissions
    pe_transport_tco2e double,  -- Incremental transport
    pe_power_tco2e double,  -- Electricity and fuel
    pe_support_tco2e double,  -- Fuel to support the flare; 0 except in v04
    pe_fugitive_tco2e double,  -- Fugitive methane
    pe_flaring_tco2e double,  -- Methane that the flare did not destroy; 0 except in v05
    pe_combustion_tco2e double,  -- Methane and nitrous oxide from combustion; 0 except in AMS-III.E
    project_tco2e double,  -- PE: project emissions
    leakage_tco2e double,  -- Leakage, as declared
    reduction_tco2e double,  -- ER: BE less PE and leakage, before the cap
    cap_tco2e double,  -- The year's cap; null under AMS-III.E
    credits bigint,  -- Whole tonnes, after the cap, deficits and withholding, and before deducting any over-issuance
    withheld_credits bigint,  -- Credits that open findings withhold, until the data is corrected or they are resolved
    state varchar,  -- From the ledger and the findings, as in `period_states`
    as_of date,  -- For a year that has not ended: the last day that its figures count
    issued boolean,  -- Whether ledger entries cover all its days. `state` tells a claim from a registry's issuance
    issued_on date  -- The date of the last of those entries
);

-- One row per part of a project-year: the whole of it or, under period_ends, each span between two cuts.
create table vintages (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    vintage integer,  -- The calendar year of its first day
    first_day date,  -- First day
    last_day date,  -- Last day
    raw_material_dry_t double,  -- Q: dry raw material charged; null under AMS-III.E
    baseline_tco2e double,  -- BE: baseline emissions
    pe_transport_tco2e double,  -- Incremental transport
    pe_power_tco2e double,  -- Electricity and fuel
    pe_support_tco2e double,  -- Fuel to support the flare; 0 except in v04
    pe_fugitive_tco2e double,  -- Fugitive methane
    pe_flaring_tco2e double,  -- Methane that the flare did not destroy; 0 except in v05
    pe_combustion_tco2e double,  -- Methane and nitrous oxide from combustion; 0 except in AMS-III.E
    project_tco2e double,  -- PE: project emissions
    leakage_tco2e double,  -- Leakage, as declared
    reduction_tco2e double,  -- ER: BE less PE and leakage, before the cap
    cap_tco2e double,  -- The part's cap; null under AMS-III.E
    credits bigint,  -- Whole tonnes, after the cap, deficits and withholding, and before deducting any over-issuance
    withheld_credits bigint,  -- Credits that open findings withhold, until the data is corrected or they are resolved
    state varchar,  -- From the ledger and the findings, as in `period_states`
    status varchar,  -- blocked, provisional, review or ok
    as_of date,  -- For a part that has not ended: the last day that its figures count
    issued_on date,  -- The day of its active issuance; null if it has none
    revision integer,  -- That issuance's revision; 0 for what a registry issued earlier
    issued_quantity bigint  -- Claimed, net of any over-issuance; the registry's quantity, once recorded
);

-- Avoidable losses: ER without each loss, less ER as it is. One row per part and cause.
create table losses (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    first_day date,  -- First day of the part
    last_day date,  -- Its last day
    cause varchar,  -- gaps, flame_outs, open_flare or late_calibration; or cap, for the tonnes above it
    tco2e double  -- Each cause taken alone, so they need not add up
);

-- Each weighing of raw material, as the calculation used it. Of parts that are not blocked.
create table weighings (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    date date,  -- Day of the weighing
    ticket varchar,  -- Its ticket
    batch_id varchar,  -- Its kiln batch
    wet_mass_t double,  -- As weighed, after any correction for calibration
    applied_moisture_ratio double,  -- W, water over dry mass: its batch's, else its month's, else its part's
    dry_mass_t double,  -- wet_mass_t / (1 + W)
    source_file varchar,  -- The file that the row came from
    source_line bigint  -- Its line in that file
);

-- The QA/QC findings. One row per finding and project-year.
create table findings (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year; null where a project is too broken to have any
    severity varchar,  -- block, review or note
    code varchar,  -- A stable name for the kind of finding
    message varchar,  -- The finding's message and remedy
    file varchar,  -- The file concerned, under the project's directory
    line bigint,  -- The first line concerned
    tonnes_at_stake double,  -- The impact, in tCO2e: ER less ER with the conservative substitution
    finding_id varchar,  -- Stable between runs and rewordings; null in a year that was issued before release 0.4.0
    context varchar,  -- Its subject and observed values, as a JSON object
    resolution varchar,  -- confirm or exclude; null while it has no resolution
    resolved_by varchar,  -- Who resolved it
    resolution_reason varchar  -- The reason that they gave
);

-- Every value of each calculation, with its derivation. One row per figure and part.
create table figures (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    name varchar,  -- The name that `kilnledger explain` takes
    label varchar,  -- Its descriptive label
    symbol varchar,  -- Its symbol in the report's equations
    value double,  -- Unrounded
    unit varchar,  -- Unit of the value
    origin varchar,  -- stated, default, constant, study, monitored or derived
    source varchar,  -- The source of a configured value, or how a monitored one was summed
    equation varchar,  -- For a derived value, the expression that was executed
    inputs varchar[],  -- The figures that are its inputs
    reference varchar,  -- Paragraph and equation of the methodology
    first_day date,  -- First day of the part
    last_day date  -- Its last day
);

-- The values that were configured rather than calculated, with their sources. One row per parameter and part.
create view parameters as
select
    project_id,  -- The project's directory name
    year,  -- The project-year
    name,  -- The name that `kilnledger explain` takes
    label,  -- Its descriptive label
    value,  -- As applied
    unit,  -- Unit of the value
    origin,  -- stated, default, constant or study
    source,  -- The source of the value
    first_day,  -- First day of the part
    last_day  -- Its last day
from figures
where origin not in ('monitored', 'derived');

-- The files that affect each project-year. Counts are of the whole file, so sum them from `files`.
create table year_files (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    file varchar,  -- Path under the project's directory; a sheet follows a #
    dataset varchar,  -- The dataset that it was read as
    sha256 varchar,  -- Fingerprint of the file as it was sent
    size_bytes bigint,  -- Size of the file as it was sent
    outcome varchar,  -- read, copy, refused, unknown or ignored
    rows_read bigint,  -- Always accepted + duplicate + rejected
    rows_accepted bigint,  -- Rows that count
    rows_duplicate bigint,  -- Duplicates of a row that counts
    rows_rejected bigint,  -- Unreadable, conflicting, filtered, or outside the crediting period
    rows_filtered bigint,  -- Of the rejected, those that a mapping or a correction left out
    rows_outside bigint  -- Of the rejected, those outside the crediting period
);

-- Row counts of each file, by outcome. One row per file or sheet, and dataset.
create view files as
select
    project_id,  -- The project's directory name
    file,  -- Path under the project's directory; a sheet follows a #
    dataset,  -- The dataset that it was read as
    sha256,  -- Fingerprint of the file as it was sent
    size_bytes,  -- Size of the file as it was sent
    outcome,  -- read, copy, refused, unknown or ignored
    rows_read,  -- Always accepted + duplicate + rejected
    rows_accepted,  -- Rows that count
    rows_duplicate,  -- Duplicates of a row that counts
    rows_rejected,  -- Unreadable, conflicting, filtered, or outside the crediting period
    rows_filtered,  -- Of the rejected, those that a mapping or a correction left out
    rows_outside,  -- Of the rejected, those outside the crediting period
    list(distinct year order by year) as years  -- The published project-years that it affects
from year_files
group by all;

-- The flare log, summed. One row per flare and local day. day_h = downtime_h + on_h + off_h + gap_h.
create table flare_days (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    flare_id varchar,  -- The flare or burner
    flare_no integer,  -- Its position among the year's flares
    date date,  -- Local day
    readings bigint,  -- Readings stamped on this day
    day_h double,  -- Length of the day; 23 or 25 at a clock change
    downtime_h double,  -- Declared downtime
    on_h double,  -- Above 500 °C, outside downtime
    off_h double,  -- At or below 500 °C or unreadable, outside downtime
    gap_h double,  -- Data gap: no reading, outside downtime
    methane_on_kg double,  -- Metered while on
    methane_off_kg double,  -- Metered while off
    unmetered_on_h double,  -- On, with no readable methane flow
    unmetered_off_h double,  -- Off, with no readable methane flow
    peak_kg_h double,  -- Highest methane flow
    hot_without_flow_h double,  -- On, with a methane flow of zero
    downtime_on_h double,  -- On during declared downtime
    downtime_methane_kg double,  -- Metered during declared downtime; included in the two sums
    daily_downtime_h double,  -- Of the downtime, that of gas.daily_downtime
    plant_running_h double,  -- With a standby flare: the time that not all flares were down
    plant_on_h double  -- With a standby flare: the time that the plant was on
);

-- Production and yield by calendar month. Stock changes are excluded. One row per project-year and month.
create view months as
with masses as (
    select
        project_id,
        year,
        date,
        wet_mass_t,
        dry_mass_t,
        null as mass_t
    from weighings
    union all
    select
        project_id,
        year,
        date,
        null as wet_mass_t,
        null as dry_mass_t,
        mass_t
    from charcoal
)

select
    project_id,  -- The project's directory name
    year,  -- The project-year
    date_trunc('month', date)::date as month,  -- Its first day
    sum(wet_mass_t) as raw_material_wet_t,  -- Raw material as weighed
    sum(dry_mass_t) as raw_material_dry_t,  -- Its dry mass
    sum(mass_t) as charcoal_t,  -- Charcoal as weighed
    100 * charcoal_t / nullif(raw_material_dry_t, 0) as yield_pct  -- Charcoal over dry raw material
from masses
group by project_id, year, month;

-- The factor of each kiln trial that a project-year uses.
create table study_factors (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    study varchar,  -- The study's directory name
    role varchar,  -- baseline (SMG_b) or kilns (SMG_p)
    annex integer,  -- 1, 2 or 3
    balance varchar,  -- For Annex II: printed or closed
    status varchar,  -- blocked, review or ok
    factor_t_per_t double  -- Methane per tonne of dry wood; null if blocked, or read batch by batch
);

-- The runs of each kiln trial that a project-year uses. For Annex I, the laboratory runs.
create table study_runs (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    study varchar,  -- The study's directory name
    role varchar,  -- baseline (SMG_b) or kilns (SMG_p)
    run varchar,  -- The run; for Annex I, its line in the file
    family varchar,  -- Its family of kilns
    temperature_c double,  -- For Annex I: the charcoaling temperature
    dry_wood_kg double,  -- Dry wood loaded
    factor_t_per_t double,  -- The run's methane per tonne of dry wood
    counted boolean,  -- Whether the statistical treatment kept it
    family_case integer,  -- The case, 1 to 5, that applied to its family
    family_factor_t_per_t double  -- Its family's factor
);
