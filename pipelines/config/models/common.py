"""Settings shared by all methodologies. Each methodology adds its own in a subclass."""

import datetime as dt
import itertools
from typing import ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from kilnledger.pipelines.config.models.export_mapping import ExportMapping
from kilnledger.pipelines.config.models.export_source import ExportSource
from kilnledger.pipelines.config.models.field_types import (
    ConfigDate,
    ConfigModel,
    NonNegativeNumber,
    SourcedValue,
    TimezoneName,
)


class ProjectDescription(ConfigModel):
    """Descriptive text for the report. It affects no figure."""

    summary: str | None = None
    location: str | None = None
    participants: str | None = None
    technology: str | None = None
    implementation: str | None = None
    monitoring: str | None = None
    deviations: str | None = None


class MonitoringProcedure(ConfigModel):
    """How the parameters of one dataset are monitored. It affects no figure."""

    method: str | None = None
    frequency: str | None = None
    qa_qc: str | None = None


class MonitoringPlan(ConfigModel):
    """The [monitoring] table, with one procedure for each measured dataset."""

    raw_material: MonitoringProcedure | None = None
    moisture: MonitoringProcedure | None = None
    charcoal: MonitoringProcedure | None = None
    charcoal_moisture: MonitoringProcedure | None = None
    trucks: MonitoringProcedure | None = None
    electricity: MonitoringProcedure | None = None
    fuel: MonitoringProcedure | None = None
    flare: MonitoringProcedure | None = None
    methane_samples: MonitoringProcedure | None = None
    batches: MonitoringProcedure | None = None
    biomass: MonitoringProcedure | None = None


class InstrumentDescription(ConfigModel):
    """One [[instruments]] table. Without `column` or `instrument_id`, it describes all of them."""

    dataset: str
    column: str | None = None
    instrument_id: str | None = Field(default=None, coerce_numbers_to_str=True)
    type: str | None = None
    serial_number: str | None = Field(default=None, coerce_numbers_to_str=True)
    accuracy: str | None = None

    @field_validator("dataset")
    @classmethod
    def _validate_dataset(cls, name: str) -> str:
        if name not in MonitoringPlan.model_fields:
            raise ValueError(f'must be one of {", ".join(MonitoringPlan.model_fields)}, not "{name}"')
        return name


class RegistrySettings(ConfigModel):
    """The [registry] table."""

    name: str | None = None
    reference: str | None = None
    design_document: str | None = None
    registered: ConfigDate | None = None
    rules: Literal["cdm", "article-6.4", "none"] | None = None


class GwpSetting(SourcedValue):
    """`"AR5"`, or `{ value = "AR5", source = "The registry's letter" }`."""

    value: Literal["SAR", "AR4", "AR5", "CDM"]


class Settings(ConfigModel):
    """The settings that are active in one year: project.toml with that year's overrides applied."""

    YEARLY_KEYS: ClassVar[frozenset[str]] = frozenset({"baseline_evidence", "estimate_tco2e", "idle"})
    """Keys that belong under [years.N] only."""
    OVERRIDABLE_KEYS: ClassVar[frozenset[str]] = frozenset({"gwp", "version"})
    """Top-level keys, other than tables, that a year may override."""

    name: str = Field(min_length=1, max_length=300)
    methodology: str
    version: str
    country: str | None = None
    timezone: TimezoneName
    crediting_start: ConfigDate
    crediting_end: ConfigDate
    year_starts: str = "01-01"
    period_ends: list[ConfigDate] | None = None
    renamed_from: list[str] | None = None
    gwp: GwpSetting | None = None
    least_developed_country: bool = False
    description: ProjectDescription = ProjectDescription()
    monitoring: MonitoringPlan | None = None
    instruments: list[InstrumentDescription] | None = None
    registry: RegistrySettings = RegistrySettings()
    declarations: dict[str, str] = {}
    exports: list[ExportMapping] = []
    sources: list[ExportSource] = []

    baseline_evidence: str | None = None
    estimate_tco2e: NonNegativeNumber | None = None
    idle: str | None = None

    @field_validator("crediting_end")
    @classmethod
    def _validate_crediting_end(cls, end: dt.date, info: ValidationInfo) -> dt.date:
        if end < info.data.get("crediting_start", end):
            raise ValueError("must not come before crediting_start")
        return end

    @field_validator("period_ends")
    @classmethod
    def _validate_period_ends(cls, period_ends: list[dt.date], info: ValidationInfo) -> list[dt.date]:
        for earlier, later in itertools.pairwise(period_ends):
            if later <= earlier:
                raise ValueError(
                    f"must rise, but {later} follows {earlier}. Give each period's last day once, in order"
                )
        for end in period_ends:
            if not info.data.get("crediting_start", end) <= end <= info.data.get("crediting_end", end):
                raise ValueError(f"has {end}, which is outside the crediting period. Correct it, or remove it")
        return period_ends

    @field_validator("idle", mode="before")
    @classmethod
    def _validate_idle_reason(cls, raw_value: object) -> object:
        if not (isinstance(raw_value, str) and raw_value.strip()):
            raise ValueError('must be the reason, such as "Closed for relining". For a working year, remove it')
        return raw_value

    @field_validator("year_starts")
    @classmethod
    def _validate_year_starts(cls, text: str) -> str:
        try:
            return dt.date.fromisoformat(f"2001-{text}").strftime("%m-%d")
        except ValueError:
            raise ValueError(f'must be a month and day that every year has, such as "04-01", not "{text}"') from None
