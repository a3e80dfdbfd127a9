"""Settings of an AMS-III.K project.

A key that only some versions require is optional here, and its absence blocks the year that needs it.
"""

import datetime as dt
import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, ValidationInfo, field_validator, model_validator

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.field_types import (
    ConfigDate,
    ConfigModel,
    Fraction,
    NonNegativeNumber,
    PositiveNumber,
    SourcedNumber,
    require_range,
)

_METHANE_FACTOR_HINT = " (tonnes per tonne: 12 kg/t is 0.012)"
MethaneFactor = Annotated[SourcedNumber, require_range(0, 0.5, hint=_METHANE_FACTOR_HINT)]


class FactorSettings(ConfigModel):
    """A methane factor, given either as a value or as the name of a study."""

    methane_t_per_t: MethaneFactor | None = None
    study: str | None = None

    @model_validator(mode="after")
    def _validate_single_source(self) -> Self:
        if self.methane_t_per_t and self.study:
            raise ValueError("has both methane_t_per_t and study. Keep one")
        return self


class BaselineSettings(FactorSettings):
    """The [baseline] table."""

    legal_methane_t_per_t: MethaneFactor | None = None


class KilnSettings(FactorSettings):
    """The [kilns] table."""

    capture_efficiency: Fraction | None = None
    designs: dict[str, FactorSettings] = {}


class DeviceSettings(ConfigModel):
    """The settings of one flare or other gas destruction device."""

    use: Literal["flare", "energy"] | None = None
    flare: Literal["enclosed", "open"] | None = None
    flare_source: str | None = None
    method: Literal["flow", "time"] | None = None
    max_methane_kg_h: PositiveNumber | None = None
    max_interval_minutes: Annotated[SourcedNumber, require_range(0, 1440, exclusive_min=True)] | None = None
    first_day: ConfigDate | None = None
    last_day: ConfigDate | None = None

    @field_validator("last_day")
    @classmethod
    def _validate_last_day(cls, last_day: dt.date, info: ValidationInfo) -> dt.date:
        first_day = info.data.get("first_day")
        if first_day and last_day < first_day:
            raise ValueError(f"is {last_day}, which is before first_day, {first_day}. Correct one of the two dates")
        return last_day

    @model_validator(mode="before")
    @classmethod
    def _unpack_flare_source(cls, raw_value: Any) -> Any:
        """Accept `flare = { value = ..., source = ... }`, as for a number."""
        if isinstance(raw_value, dict) and isinstance(flare := raw_value.get("flare"), dict):
            return raw_value | {"flare": flare.get("value", flare), "flare_source": flare.get("source")}
        return raw_value


def _parse_time_of_day(raw_value: Any) -> Any:
    if isinstance(raw_value, dt.time):
        return raw_value
    time_match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)|24:00", str(raw_value))
    if not time_match:
        raise ValueError(f'must be pairs of local times, such as [["20:00", "06:00"]], and not "{raw_value}"')
    return dt.time(int(time_match[1] or 0), int(time_match[2] or 0))


TimeOfDay = Annotated[dt.time, BeforeValidator(_parse_time_of_day)]


class GasSettings(DeviceSettings):
    """The [gas] table: device defaults, individual flares and daily downtime."""

    flares: dict[str, DeviceSettings] = {}
    arrangement: Literal["parallel", "standby"] | None = None
    daily_downtime: list[tuple[TimeOfDay, TimeOfDay]] = []

    @field_validator("first_day", "last_day")
    @classmethod
    def _reject_service_dates(cls, _day: dt.date) -> dt.date:
        raise ValueError("belongs to one flare. Move it to that flare's own table, such as [gas.flares.F1]")

    @field_validator("daily_downtime", mode="before")
    @classmethod
    def _wrap_single_pair(cls, raw_value: Any) -> Any:
        is_single_pair = (
            isinstance(raw_value, list)
            and len(raw_value) == 2
            and not any(isinstance(item, list) for item in raw_value)
        )
        if is_single_pair:
            return [raw_value]
        return raw_value

    @field_validator("daily_downtime")
    @classmethod
    def _reject_full_day_downtime(cls, intervals: list[tuple[dt.time, dt.time]]) -> list[tuple[dt.time, dt.time]]:
        minute_intervals = [(start.hour * 60 + start.minute, end.hour * 60 + end.minute) for start, end in intervals]
        downtime_minutes = {
            (start + offset) % 1440 for start, end in minute_intervals for offset in range((end - start) % 1440 or 1440)
        }
        if len(downtime_minutes) == 1440:
            raise ValueError("covers the whole day. Give the hours of the stop, or declare the year idle")
        return intervals


class TransportSettings(ConfigModel):
    """The [transport] table."""

    co2_t_per_km: (
        Annotated[SourcedNumber, require_range(0, 0.1, hint=" (tonnes per km: 950 g/km is 0.00095)")] | None
    ) = None
    baseline_raw_material_km: NonNegativeNumber | None = None
    baseline_charcoal_km: NonNegativeNumber | None = None
    mass: Literal["wet", "dry"] | None = None


class ElectricitySettings(ConfigModel):
    """The [electricity] table."""

    co2_t_per_mwh: Annotated[SourcedNumber, require_range(0, 5, hint=" (tonnes per MWh)")] | None = None
    loss_fraction: Fraction | None = None


class FuelSettings(ConfigModel):
    """One [fuels.NAME] table."""

    ncv_gj_per_t: Annotated[SourcedNumber, require_range(1, 150, hint=" (GJ per tonne: diesel has 43)")] | None = None
    co2_t_per_tj: Annotated[SourcedNumber, require_range(0, 300, hint=" (tonnes per TJ: diesel has 74.1)")] | None = (
        None
    )
    carbon_fraction: Fraction | None = None
    density_kg_per_l: (
        Annotated[SourcedNumber, require_range(0, 3, exclusive_min=True, hint=" (kg per litre: diesel has 0.84)")]
        | None
    ) = None


class ProgrammeSettings(ConfigModel):
    """The [programme] table, for a programme of activities."""

    units_installed: NonNegativeNumber | None = None
    units_scrapped: NonNegativeNumber | None = None


class CharcoalPlan(ConfigModel):
    """Annual throughput, for ex ante estimates."""

    raw_material_dry_t: NonNegativeNumber | None = None
    moisture_dry_basis_pct: NonNegativeNumber | None = None
    charcoal_t: NonNegativeNumber | None = None
    raw_material_load_t: PositiveNumber | None = None
    raw_material_km: NonNegativeNumber | None = None
    charcoal_load_t: PositiveNumber | None = None
    charcoal_km: NonNegativeNumber | None = None
    electricity_mwh: NonNegativeNumber | None = None
    fuel_t: dict[str, NonNegativeNumber] = {}
    flare_on_fraction: Fraction | None = None


class CharcoalSettings(Settings):
    """The settings of an AMS-III.K project in one year."""

    YEARLY_KEYS: ClassVar[frozenset[str]] = Settings.YEARLY_KEYS | {
        "leakage_tco2e",
        "compliance_fraction",
        "operation_evidence",
        "opening_stock_dry_t",
        "closing_stock_dry_t",
    }
    OVERRIDABLE_KEYS: ClassVar[frozenset[str]] = Settings.OVERRIDABLE_KEYS | {"not_used", "regulation", "cap"}

    version: Literal["02", "04", "05"]
    feedstock: list[str] = []
    regulation: Literal["none", "not_enforced"] | None = None
    equipment_transferred: bool = False
    not_used: list[
        Literal["fuel", "electricity", "trucks", "charcoal", "flare", "downtime", "calibrations", "corrections"]
    ] = []
    cap: Literal["limit", "estimate"] = "limit"
    raw_material_basis: Literal["charged", "delivered"] = "charged"
    baseline: BaselineSettings = BaselineSettings()
    kilns: KilnSettings = KilnSettings()
    gas: GasSettings = GasSettings()
    transport: TransportSettings = TransportSettings()
    electricity: ElectricitySettings = ElectricitySettings()
    fuels: dict[str, FuelSettings] = {}
    stocks: dict[ConfigDate, NonNegativeNumber] = {}
    programme: ProgrammeSettings | None = None
    plan: CharcoalPlan | None = None

    leakage_tco2e: NonNegativeNumber | None = None
    compliance_fraction: Fraction | None = None
    operation_evidence: str | None = None
    opening_stock_dry_t: NonNegativeNumber | None = None
    closing_stock_dry_t: NonNegativeNumber | None = None

    @field_validator("version", mode="before")
    @classmethod
    def _normalize_version(cls, raw_value: Any) -> Any:
        return str(raw_value).lower().removeprefix("v").zfill(2)
