-- See weighings.sql.
select
    part,
    unnest(['trucks.distance_km', 'trucks.load_t', 'trucks.gross_t', 'trucks.tare_t']) as cause,
    null::varchar as instrument_id,
    cargo || unnest(['_km', '_load_t', '_load_t', '_load_t']) as figure,
    unnest([
        avg(distance_km),
        avg(coalesce(load_t, 0)),
        avg(if(load_t is null, gross_t, 0)),
        -avg(if(load_t is null, tare_t, 0))
    ]) as change
from trips
group by part, cargo
