-- Scenario: flare_days with every flame temperature above 500 °C.
select
    * replace (  -- noqa: AM04
        on_h + off_h as on_h,
        0 as off_h,
        methane_on_kg + methane_off_kg as methane_on_kg,
        0 as methane_off_kg,
        unmetered_on_h + unmetered_off_h as unmetered_on_h,
        0 as unmetered_off_h,
        plant_running_h - plant_gap_h as plant_on_h
    )
from actual_days
