"""Detects double counting: files, tickets, masses and registry references that two projects both claim."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from kilnledger.pipelines.emissions import queries
from kilnledger.pipelines.storage.object_store import ObjectStore
from kilnledger.pipelines.storage.period_results import PeriodResult
from kilnledger.pipelines.text import normalize_name
from kilnledger.validation.anomaly_model import Anomaly

EXEMPT_DATASETS = ("downtime", "calibrations", "corrections")
FINDING_CODES = {
    "files": "file_shared",
    "tickets": "tickets_shared",
    "masses": "masses_shared",
    "reference": "reference_shared",
}
"""The finding code for each kind of shared item."""


@dataclass(frozen=True)
class SubperiodClaims:
    """The subset of a subperiod's result that is compared with other projects."""

    project_id: str
    first_day: str | None
    identifiers: list[tuple[str, str, str]]
    """Its files and its registry reference, each as (label, fingerprint, kind)."""
    intermediate_tables: Mapping[str, str]
    reduction_tco2e: float | None

    @classmethod
    def from_result(cls, subperiod: PeriodResult) -> SubperiodClaims:
        """Extract the claims from the result `subperiod`."""
        identifiers = []
        for file in subperiod["files"]:
            if file["rows_accepted"] and file["dataset"] not in EXEMPT_DATASETS:
                identifiers.append((file["file"], file["sha256"], "files"))
        reference = subperiod["about"].get("registry", {}).get("reference") or ""
        if normalize_name(reference):
            identifiers.append((reference, normalize_name(reference), "reference"))
        reduction_tco2e = None
        if "reduction_tco2e" in subperiod["figures"]:
            reduction_tco2e = subperiod["figures"]["reduction_tco2e"]["value"]
        return cls(
            subperiod["project_id"], subperiod["period_start"], identifiers, subperiod["workings"], reduction_tco2e
        )


def detect_shared_claims(subperiods: Sequence[SubperiodClaims], store: ObjectStore) -> list[list[Anomaly]]:
    """Return the anomalies of each of `subperiods`. The impact of each is all that its subperiod earns."""
    anomalies: list[list[Anomaly]] = [[] for _ in subperiods]
    if len({subperiod.project_id for subperiod in subperiods}) < 2:
        return anomalies
    identifier_rows = []
    for subperiod_id, subperiod in enumerate(subperiods):
        identifier_rows += [(subperiod_id, subperiod.project_id, *identifier) for identifier in subperiod.identifiers]
    schema = {"part": pl.Int32, **dict.fromkeys(("project_id", "label", "fingerprint", "kind"), pl.String)}
    claims = [
        pl.DataFrame(identifier_rows, schema, orient="row").with_columns(pl.col("fingerprint").hash()),
        *_iter_shared_runs(subperiods, store, "tickets", "ticket_runs", label="ticket"),
        *_iter_shared_runs(subperiods, store, "masses", "mass_runs", label="kind"),
    ]
    for row in queries.fetch_frame("common/shared_claims", claims=pl.concat(claims)).iter_rows(named=True):
        subperiod = subperiods[row["part"]]
        anomaly = Anomaly(
            FINDING_CODES[row["kind"]],
            f"{row['example']}, also in {row['other_project']}",
            # Each subperiod has its own impact, and so its own finding. A confirmation covers one other project.
            context={"other_project": row["other_project"], "subperiod_start": subperiod.first_day},
            value=row["claimed"],
            impact_tco2e=subperiod.reduction_tco2e,
        )
        anomalies[row["part"]].append(anomaly)
    return anomalies


def _iter_shared_runs(
    subperiods: Sequence[SubperiodClaims], store: ObjectStore, kind: str, table_name: str, label: str
) -> Iterator[pl.DataFrame]:
    """Yield the runs of consecutive rows that appear in more than one project."""
    id_by_path = {
        str(store.get_verified_path(subperiod.project_id, subperiod.intermediate_tables[table_name])): subperiod_id
        for subperiod_id, subperiod in enumerate(subperiods)
        if table_name in subperiod.intermediate_tables
    }
    if not id_by_path:
        return
    runs = pl.scan_parquet(list(id_by_path), glob=False, hive_partitioning=False, include_file_paths="path")
    project_counts = runs.group_by("fingerprint").agg(projects=pl.col("project_id").n_unique())
    yield (
        runs.join(project_counts.filter(pl.col("projects") > 1), on="fingerprint", how="semi")
        .select(
            part=pl.col("path").replace_strict(id_by_path, return_dtype=pl.Int32),
            project_id=pl.col("project_id").cast(pl.String),
            label=label,
            fingerprint="fingerprint",
            kind=pl.lit(kind),
        )
        .collect()
    )
