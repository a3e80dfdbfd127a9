-- Files, runs of tickets or masses, and registry references that more than one project claims.
-- One row per part and kind of claim.
with duplicate_claims as (
    select
        fingerprint,
        list(distinct project_id order by project_id) as projects
    from claims
    where
        fingerprint in (
            select others.fingerprint from claims as others
            group by others.fingerprint
            having min(others.project_id) <> max(others.project_id)
        )
    group by fingerprint
)

select
    claims.part,
    claims.kind,
    count(distinct claims.fingerprint) as claimed,
    min(claims.label) as example,
    min(list_filter(duplicate_claims.projects, lambda other: other <> claims.project_id)[1]) as other_project
from claims
inner join duplicate_claims using (fingerprint)
group by claims.part, claims.kind
