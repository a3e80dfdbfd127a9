"""Evaluates statements that consist of one key of project.toml."""

from collections.abc import Iterator

from kilnledger.pipelines.config.models.export_mapping import QUALITY_DISABLED
from kilnledger.pipelines.emissions import gwp
from kilnledger.pipelines.emissions.interface import Calculation
from kilnledger.pipelines.text import format_truncated_list, quote_value
from kilnledger.pipelines.validate.operator_statements.statement_context import (
    OperatorStatement,
    StatementContext,
    affects_subperiod,
    override_setting,
)
from kilnledger.validation.replacements import Reingest


def evaluate_gwp(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield the impact of a methane GWP above the CDM's."""
    key = ("gwp",)
    subperiods = context.calculation.operating_subperiods.filter_by(
        lambda subperiod: gwp.get_applied_ch4_gwp(subperiod) > gwp.get_cdm_ch4_gwp(subperiod)
    )
    impacts = context.compute_impacts(override_setting(subperiods, key, "CDM"), subperiods)
    for subperiod in subperiods:
        configured, anomaly = subperiod.settings.gwp, None
        applied_gwp, cdm_gwp = gwp.get_applied_ch4_gwp(subperiod), gwp.get_cdm_ch4_gwp(subperiod)
        text = f"Methane's GWP is {applied_gwp:g} ({configured.value}), instead of the CDM's {cdm_gwp:g}"
        if subperiod.settings.registry.rules in (None, "cdm") and not configured.has_source:
            replacement = subperiod.override_setting("gwp", "CDM")
            anomaly = context.make_key_anomaly("gwp_unsourced", text, subperiod, key, replacement)
        yield OperatorStatement(subperiod, text, impacts[subperiod.id], configured.source, anomaly)


def evaluate_disabled_quality_flags(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield the impact of `quality = false`, with an anomaly if the column reads cleanly as status flags."""
    subperiods = context.calculation.calculated_subperiods
    mappings = list(context.calculation.inputs.project.base_settings.exports)
    indexes = [index for index, mapping in enumerate(mappings) if mapping.quality == QUALITY_DISABLED]
    if not indexes:
        return
    for index in indexes:
        mappings[index] = mappings[index].model_copy(update={"quality": None})
    findings = context.reread_exports(mappings=mappings).findings
    non_status_findings = [finding for finding in findings if finding.code == "quality_doubtful"]
    replacement = (Reingest(removed_mapping_keys=tuple((index, "quality") for index in indexes)),)
    impacts = context.compute_impacts(replacement, subperiods)
    files = format_truncated_list(quote_value(mappings[index].files) for index in indexes)
    for subperiod in subperiods:
        anomaly = None
        if not any(affects_subperiod(finding, subperiod) for finding in non_status_findings):
            key = ("exports", str(indexes[0]), "quality")
            anomaly = context.make_key_anomaly("status_switched_off", files, subperiod, key, replacement)
        text = f"No column of {files} is a status (quality = false)"
        yield OperatorStatement(subperiod, text, impacts[subperiod.id], anomaly=anomaly)


def evaluate_unused_columns(context: StatementContext[Calculation]) -> Iterator[OperatorStatement]:
    """Yield a statement for each `unused` column, with the impact from the unmapped data detector."""
    for subperiod in context.calculation.calculated_subperiods:
        for anomaly in (output.anomaly for output in context.dismissed if output.subperiod_id == subperiod.id):
            headers = ", ".join(anomaly.context["headers"])
            text = f"The column {headers} of {anomaly.file} does not affect the figures (unused)"
            yield OperatorStatement(subperiod, text, anomaly.impact_tco2e, anomaly.detail)
