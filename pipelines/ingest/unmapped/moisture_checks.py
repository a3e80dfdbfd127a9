"""Cross-checks of a sample's moisture from its masses, with or without a container, and from either basis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import polars as pl

from kilnledger.pipelines.ingest.cleaning.parsed_rows import (
    DRY_BASIS_COLUMN,
    WET_BASIS_COLUMN,
    compute_dry_basis_pct,
    convert_wet_basis_pct,
)
from kilnledger.pipelines.ingest.columns import lexicon, units
from kilnledger.pipelines.ingest.unmapped.quantity_checks import MappedColumn, find_differing_rows
from kilnledger.pipelines.ingest.unmapped.quantity_rules import QUANTITY_RULES
from kilnledger.pipelines.ingest.unmapped.section_views import (
    SectionView,
    UnmappedColumn,
    format_header_name,
)
from kilnledger.pipelines.text import quote_value
from kilnledger.validation.anomaly_model import Anomaly

TOLERANCE_PERCENTAGE_POINTS = 1.5
"""On the dry basis. Rounding a wet-basis percentage to an integer may shift it by about one point."""


@dataclass(frozen=True)
class MoistureEstimate:
    """Each row's dry-basis moisture according to one source."""

    source: str
    pct: pl.Series
    columns: tuple[UnmappedColumn, ...] = ()
    """The unmapped columns that it is derived from."""


def detect_moisture_conflicts(section_view: SectionView) -> list[Anomaly]:
    """Return an anomaly for each other source of moisture in the table that contradicts the one that is used."""
    if section_view.dataset.name != "moisture":
        return []
    used_estimate, *others = _list_mapped_estimates(section_view)
    container_adjusted = list(_iter_container_adjusted_estimates(section_view))
    others += _iter_unmapped_percentage_estimates(section_view, [used_estimate, *container_adjusted])
    others += _iter_unmapped_mass_estimates(section_view)
    anomalies = []
    for other in others:
        mask = (used_estimate.pct - other.pct).abs() > TOLERANCE_PERCENTAGE_POINTS
        detail = f"the moisture by {used_estimate.source} disagrees with that by {other.source}"
        anomalies += _build_moisture_anomalies(section_view, "columns_disagree", detail, mask, other)
    # A percentage that agrees with the masses shows that they exclude the container.
    if not container_adjusted or any(other.pct.count() for other in others):
        return anomalies
    net_estimate = container_adjusted[0]
    detail = f"the moisture is read from {used_estimate.source}, and not from {net_estimate.source}"
    mask = used_estimate.pct != net_estimate.pct
    return _build_moisture_anomalies(section_view, "column_left_out", detail, mask, net_estimate)


def _build_moisture_anomalies(
    section_view: SectionView, code: str, detail: str, mask: pl.Series, other: MoistureEstimate
) -> list[Anomaly]:
    build_replacement = partial(section_view.parsed.replace_conservatively, column=DRY_BASIS_COLUMN, values=other.pct)
    return section_view.build_anomalies(code, detail, other.columns, mask, build_replacement, column=DRY_BASIS_COLUMN)


def _list_mapped_estimates(section_view: SectionView) -> list[MoistureEstimate]:
    """Return the estimates from mapped columns, starting with the one that the calculation uses."""
    rows, bindings = section_view.rows, section_view.layout.bindings

    def format_label(*names: str) -> str:
        return (
            " and ".join(quote_value(format_header_name(header)) for name in names for header in bindings[name].headers)
            or names[0]
        )

    estimates = []
    if {"wet_mass_g", "dry_mass_g"} <= bindings.keys():
        estimates.append(
            MoistureEstimate(
                format_label("wet_mass_g", "dry_mass_g"), compute_dry_basis_pct(rows["wet_mass_g"], rows["dry_mass_g"])
            )
        )
    if DRY_BASIS_COLUMN in bindings:
        estimates.append(MoistureEstimate(format_label(DRY_BASIS_COLUMN), rows[DRY_BASIS_COLUMN]))
    if WET_BASIS_COLUMN in bindings:
        estimates.append(
            MoistureEstimate(format_label(WET_BASIS_COLUMN), convert_wet_basis_pct(rows[WET_BASIS_COLUMN]))
        )
    return estimates


def _find_mass_columns(
    section_view: SectionView, name: str, concept: str, *allowed_concepts: str
) -> list[tuple[UnmappedColumn, pl.Series]]:
    mapped_column, mass_columns = MappedColumn(section_view, name, QUANTITY_RULES[name]), []
    for column in mapped_column.find_unmapped_columns([concept], *allowed_concepts):
        values = column.convert_to_column_unit(name)
        if values is not None:
            mass_columns.append((column, values))
    return mass_columns


def _find_container_columns(section_view: SectionView) -> list[tuple[UnmappedColumn, pl.Series]]:
    return _find_mass_columns(section_view, "dry_mass_g", "container", "emptied")


def _iter_container_adjusted_estimates(section_view: SectionView) -> Iterator[MoistureEstimate]:
    """Yield estimates net of a container, unless the masses are labelled net or also given with the container."""
    if not {"wet_mass_g", "dry_mass_g"} <= section_view.layout.bindings.keys():
        return
    wet, dry = section_view.rows["wet_mass_g"], section_view.rows["dry_mass_g"]
    if MappedColumn(section_view, "dry_mass_g", QUANTITY_RULES["dry_mass_g"]).has_concept("net"):
        return
    for column, container in _find_container_columns(section_view):
        others = (other.convert_to_column_unit("dry_mass_g") for other in section_view.columns if other is not column)
        sums = (mass + container for mass in (wet, dry))
        with_container = [values for values in others if values is not None]
        if not any(
            find_differing_rows(total, values).sum() * 10 < len(total) <= values.count() * 2
            for total in sums
            for values in with_container
        ):
            pct = compute_dry_basis_pct(wet - container, dry - container)
            if pct.count() * 10 >= 9 * container.count():
                yield MoistureEstimate(f"the same masses less {quote_value(column.name)}", pct, (column,))


def _iter_unmapped_mass_estimates(section_view: SectionView) -> Iterator[MoistureEstimate]:
    """Yield an estimate from unmapped masses, unless a container column makes them ambiguous."""
    wet, dry = (
        _find_mass_columns(section_view, "wet_mass_g", "wet"),
        _find_mass_columns(section_view, "dry_mass_g", "dry"),
    )
    if wet and dry and "wet_mass_g" not in section_view.layout.bindings and not _find_container_columns(section_view):
        columns = wet[0][0], dry[-1][0]
        yield MoistureEstimate(
            " and ".join(quote_value(column.name) for column in columns),
            compute_dry_basis_pct(wet[0][1], dry[-1][1]),
            columns,
        )


def _iter_unmapped_percentage_estimates(
    section_view: SectionView, known_estimates: list[MoistureEstimate]
) -> Iterator[MoistureEstimate]:
    """Yield an estimate per unmapped percentage. If its basis is unstated, use the one closest to `known_estimates`."""
    allowed_concepts = ("wet_basis", "dry_basis", "wood", "sample", "revised", "basis", "content")
    for column in section_view.columns:
        if not lexicon.has_only_concept(column.header_text, "moisture", *allowed_concepts) or column.numbers is None:
            continue
        is_mass = "%" not in column.header_text and column.has_concept("mass")
        if is_mass or units.find_unit(column.header.unit_suffix) not in (None, units.find_unit("%")):
            continue
        pct = column.numbers
        if (pct < 1).all():
            pct = pct * 100
        bases = {"dry_basis": pct, "wet_basis": convert_wet_basis_pct(pct)}
        candidates = [values for basis, values in bases.items() if column.has_concept(basis)] or list(bases.values())
        closest = min(candidates, key=lambda values: min((values - other.pct).abs().sum() for other in known_estimates))
        yield MoistureEstimate(quote_value(column.name), closest, (column,))
