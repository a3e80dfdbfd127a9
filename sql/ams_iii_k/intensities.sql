-- Per tonne of dry raw material, for the `intensities` of result.json. One row per period.
select
    period,
    electricity_mwh / dry_t as electricity_per_tonne,
    fuel_tco2e / dry_t as fuel_per_tonne,
    transport_tco2e / dry_t as transport_per_tonne,
    charcoal_t / dry_t as charcoal_per_tonne,
    moisture_mean as moisture
from periods
where dry_t > 0
