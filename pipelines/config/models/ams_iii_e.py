"""Settings of an AMS-III.E project."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from kilnledger.pipelines.config.models.common import Settings
from kilnledger.pipelines.config.models.field_types import (
    ConfigModel,
    Fraction,
    NonNegativeNumber,
    SourcedNumber,
    require_range,
)


class Composition(ConfigModel):
    """The mass fraction of each waste type in the biomass."""

    paper_textiles: Fraction | None = None
    garden: Fraction | None = None
    food: Fraction | None = None
    wood_straw: Fraction | None = None

    @model_validator(mode="after")
    def _validate_fraction_sum(self) -> Self:
        if sum(share.value for _, share in self if share) > 1 + 1e-9:
            raise ValueError("adds up to more than 1. Give each share as a fraction of the whole")
        return self


class BiomassSettings(ConfigModel):
    """The [biomass] table: energy content, decay parameters and emission factors."""

    energy_tj_per_t: (
        Annotated[SourcedNumber, require_range(0, 0.1, exclusive_min=True, hint=" (15 GJ/t is 0.015)")] | None
    ) = None
    mcf: Fraction | None = None
    doc: Fraction | None = None
    doc_f: Fraction | None = None
    methane_fraction: Fraction | None = None
    legal_methane_t: NonNegativeNumber | None = None
    ch4_kg_per_tj: NonNegativeNumber | None = None
    n2o_kg_per_tj: NonNegativeNumber | None = None
    composition: Composition | None = None

    @model_validator(mode="after")
    def _validate_single_source(self) -> Self:
        if self.doc and self.composition:
            raise ValueError("has both doc and composition. Keep one")
        return self


class CombustionPlan(ConfigModel):
    """Annual throughput, for ex ante estimates."""

    biomass_t: NonNegativeNumber | None = None


class CombustionSettings(Settings):
    """The settings of an AMS-III.E project in one year."""

    version: Literal["early"]
    biomass: BiomassSettings = BiomassSettings()
    plan: CombustionPlan | None = None
