-- The runs, the ledger, and the sources of this file. The notes at the top of schema.sql apply here too.

-- Each run that changed something. One row per run.
create table runs (
    run_id integer,  -- Sequence number from 1
    finished_at timestamptz,  -- When it was published
    cause varchar,  -- The command or DAG that started it
    software varchar,  -- The version of kilnledger
    calculation varchar  -- Fingerprint of the code that reads and calculates
);

-- The figures of each run. One row per run and project-year that it changed.
create table result_history (
    run_id integer,  -- The run
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    status varchar,  -- blocked, review, ok, or removed
    baseline_tco2e double,  -- BE from that run
    project_tco2e double,  -- PE from that run
    leakage_tco2e double,  -- Leakage from that run
    reduction_tco2e double,  -- ER from that run
    credits bigint,  -- Credits from that run
    withheld_credits bigint  -- Withheld credits from that run; null before release 0.4.0
);

-- The input files of each row of result_history, project.toml and studies included.
create table file_history (
    run_id integer,  -- The run
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    file varchar,  -- Path under the project's directory
    sha256 varchar  -- Its fingerprint at that run
);

-- The `parameters` of each row of result_history, from release 0.4.0. One row per run, part and parameter.
create table parameter_history (
    run_id integer,  -- The run
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    name varchar,  -- The name that `kilnledger explain` takes
    value double,  -- As that run applied it
    unit varchar,  -- Unit of the value
    origin varchar,  -- stated, default, constant or study
    source varchar,  -- The source of the value
    first_day date,  -- First day of the part
    last_day date  -- Its last day
);

-- The ledger. One row for each part of an entry. The rows that are not superseded are active.
create table issuances (
    project_id varchar,  -- The project's directory name
    vintage integer,  -- The project-year
    revision integer,  -- Sequence number from 1; 0 for what a registry issued before kilnledger was used
    quantity bigint,  -- What this revision issued, after deducting any over-issuance. It replaces the one before
    issued_on date,  -- The day of issue, in UTC
    adaptation_share double,  -- The share of proceeds on the quantity, by registry.rules
    superseded boolean,  -- Whether it is revised or withdrawn, or is itself a withdrawal or a registry's decision
    pack varchar,  -- The evidence pack, under the output directory
    digest varchar,  -- SHA-256 of the pack
    calendar_year integer,  -- The calendar year of the part's first day
    first_day date,  -- First day of the part
    last_day date,  -- Its last day
    withheld_credits bigint,  -- Withheld for open findings when it was issued; not part of the quantity
    debt_deducted bigint,  -- Deducted from its credits for earlier over-issuance
    change bigint,  -- The quantity less that of the revision before
    reason varchar,  -- Why it was issued or withdrawn, or "none given"
    issued_by varchar,  -- Who issued or withdrew it, or "none given"
    mitigation_share double,  -- Cancelled for overall mitigation, under Article 6.4
    kind varchar,  -- issuance, withdrawal or record
    entry_hash varchar,  -- SHA-256 of the entry, which holds that of the entry before
    registry_quantity bigint,  -- What the registry issued; 0 is a rejection, and null is no decision yet
    serials varchar  -- The registry's serial numbers
);

-- The review findings that each issuance accepted, and why. One row per finding and ledger entry.
create table acceptances (
    project_id varchar,  -- The project's directory name when it was issued
    year integer,  -- The project-year in which the issued days begin
    first_day date,  -- First day issued
    last_day date,  -- Last day issued
    revision integer,  -- The issuance's revision
    issued_on date,  -- The day of issue, in UTC
    finding_id varchar,  -- The finding's id; null if it was accepted before release 0.4.0
    code varchar,  -- The finding's code
    message varchar,  -- The finding's message at issuance
    tonnes_at_stake double,  -- The finding's estimated impact, in tCO2e
    reason varchar,  -- Why it was accepted
    accepted_by varchar,  -- Who accepted it, or "none given"
    superseded boolean,  -- Whether the issuance has since been revised or withdrawn
    entry_hash varchar  -- The entry in `issuances`
);

-- Issued years and periods whose result would now be different. One row per issuance.
create table restatements (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    revision integer,  -- The active revision; 0 for a registry's earlier issuance, which gives only the credits
    issued_reduction_tco2e double,  -- ER as issued
    issued_credits bigint,  -- Credits as issued
    status varchar,  -- blocked, review or ok, with the current files
    reduction_tco2e double,  -- ER with the current files
    credits bigint,  -- Credits with the current files
    withheld_credits bigint,  -- Withheld credits with the current files
    first_day date,  -- First day issued
    last_day date  -- Last day issued
);

-- The stored record behind each project-year here, so that a run rewrites only what changed.
create table published_years (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    record varchar,  -- Its object in the store
    flare varchar,  -- The object that holds its flare readings
    folder varchar,  -- The project under which that is stored
    fingerprint varchar  -- Fingerprint of the record and the year's issuances
);

-- The stored logs behind the `flare` view. One row per project-year or, where its parts have several, per part.
create table flare_logs (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    folder varchar,  -- The project under which it is stored, which may be an earlier name
    log varchar,  -- Its object in the store
    timezone varchar,  -- The project's time zone
    stored_columns varchar[],  -- The columns that the object has
    starts_us bigint,  -- The first instant that is shown, in microseconds since 1970; null for all
    ends_us bigint  -- The exclusive end of that range
);

-- This file's format and fingerprints. One row.
create table kilnledger_format (
    format_version integer,  -- An older kilnledger refuses a higher format number
    layout varchar,  -- Fingerprint of the code that defined these tables
    state varchar  -- Fingerprint of the store's state that they show, and of its path
);
