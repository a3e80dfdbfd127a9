-- Year-to-date figures and due dates. The notes at the top of schema.sql apply here too.

-- Year-to-date figures, up to each project's latest records. Provisional, so no credits. One row per project.
create table outlook (
    project_id varchar,  -- The project's directory name
    year integer,  -- The project-year
    as_of date,  -- The earlier of its last weighing and its last whole day of flare readings
    last_day date,  -- The year's last day
    reduction_tco2e double,  -- Year-to-date ER
    forecast_tco2e double,  -- ER of the whole year, before the cap
    forecast_method varchar,  -- The forecast method
    cap_tco2e double,  -- The whole year's cap; null under AMS-III.E
    cap_headroom_tco2e double,  -- The cap less the forecast
    estimate_tco2e double,  -- The registered ex ante estimate or else the plan, for the whole year
    estimate_headroom_tco2e double,  -- The estimate less the forecast
    flame_outs_30d_tco2e double,  -- Lost to flame-outs in the 30 days to as_of; null without a flare log
    gaps_30d_tco2e double,  -- Lost to data gaps in the log in those days
    lost_30d_pct double,  -- Both, as a share of those days' baseline emissions
    blocked boolean,  -- Whether the year to date is blocked
    reason varchar  -- Why there are no figures
);

-- The latest record date of each dataset. One row per project and dataset that has rows.
create table latest_records (
    project_id varchar,  -- The project's directory name
    dataset varchar,  -- The dataset
    last_day date  -- The last day that has a record
);

-- How stale each dataset is on the day of the query. One row per project and dataset that has rows.
create view staleness as
select
    project_id,  -- The project's directory name
    dataset,  -- The dataset
    last_day,  -- The last day that has a record
    current_date - last_day as days_old,  -- Days since then
    crediting_end >= current_date as is_crediting  -- Whether more records are still to come
from latest_records
inner join projects using (project_id);

-- When each instrument's calibration next falls due: as recorded, or 24 months after its last. One row per instrument.
create table next_calibrations (
    project_id varchar,  -- The project's directory name
    dataset varchar,  -- The dataset that the instrument feeds
    "column" varchar,  -- The column that it feeds
    instrument_id varchar,  -- The instrument, where the records name it
    due date  -- The day
);

-- The state of each year or, under period_ends, of each monitoring period that has ended. One row each.
create table period_states (
    project_id varchar,  -- The project's directory name
    key varchar,  -- A year, or a period's last day
    first_day date,  -- First day
    last_day date,  -- Last day
    state varchar,  -- blocked, provisional, review, ready, claimed, issued, partly_issued, rejected or restated
    quantity bigint,  -- What the registry issued, or else what was claimed, or else what could be
    credits bigint,  -- As calculated: after withholding, and before deducting any over-issuance
    withheld_credits bigint,  -- Credits that open findings withhold
    debt_deducted bigint,  -- Deducted for an earlier over-issuance
    claimed_quantity bigint,  -- What `kilnledger issue` claimed; null if it has not
    registry_quantity bigint  -- What the registry issued; null until its decision is recorded
);

-- The years and monitoring periods that have ended with credits, and of which no day is issued. One row each.
create table ready_to_issue (
    project_id varchar,  -- The project's directory name
    key varchar,  -- What to give `kilnledger issue`: a year, or a period's last day
    first_day date,  -- First day
    last_day date,  -- Last day
    status varchar,  -- ok; or review, if it has findings to accept first
    state varchar,  -- ready or review, as in `period_states`
    credits bigint,  -- After withholding, and before deducting any over-issuance
    withheld_credits bigint,  -- Credits that open findings withhold
    quantity bigint  -- What would be issued: the credits, less the over-issuance that would be deducted
);
