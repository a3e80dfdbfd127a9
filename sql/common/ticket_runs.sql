-- A fingerprint of each run of three tickets. It includes date and mass, because ticket numbers recur across plants.
with tickets as (
    select
        part,
        date,
        ticket,
        concat_ws('|', upper(ticket), date, round(mass_t, 6)) as entry
    from earning_rows
    where ticket is not null
)

select
    part,
    ticket,
    md5_number_upper(entry || lead(entry, 1) over ordered_rows || lead(entry, 2) over ordered_rows) as fingerprint
from tickets
window ordered_rows as (partition by part order by date, ticket, entry)
qualify fingerprint is not null
order by part, fingerprint, ticket
