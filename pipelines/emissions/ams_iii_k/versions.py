"""The differences between versions 02, 04 and 05, and every constant with its source."""

import datetime as dt
from dataclasses import dataclass

from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.emissions.step_outputs import Constant
from kilnledger.pipelines.emissions.subperiods import Subperiod, Subperiods


@dataclass(frozen=True)
class MethodologyVersion:
    """The rules of one version of AMS-III.K."""

    emissions_query: str
    """The query that sums project emissions."""
    adoption_date: dt.date
    meters_methane: bool
    """Whether ME is metered and on-time is part of CFE. Otherwise ME is Q × SMG_p and flaring is a separate term."""
    annexes: tuple[int, ...]
    helium_leak_factor: float
    max_interval_min: float | None
    interpretations: tuple[str, ...]
    citations: dict[str, str]


_MONITORING_CITATIONS = {
    "mass": "paragraph 13(a)",
    "sampling": "paragraph 13(a)",
    "limit": "paragraph 5",
    "leakage": "paragraph 10",
}
_MONITORING_CITATIONS |= {"potential": "paragraph 14", "flare": "paragraphs 14 and 15"}

VERSIONS = {
    "02": MethodologyVersion(
        emissions_query="v02",
        adoption_date=dt.date(2007, 7, 27),
        meters_methane=True,
        annexes=(1,),
        helium_leak_factor=1,
        max_interval_min=None,
        interpretations=("alight", "v02_fugitive"),
        citations=_MONITORING_CITATIONS
        | {
            "baseline": "paragraph 9",
            "transport": "paragraph 8(a) and (b)",
            "power": "paragraph 8(c)",
            "fugitive": "paragraphs 8(d) and 15",
            "project": "paragraph 8",
            "reductions": "paragraph 12",
        },
    ),
    "04": MethodologyVersion(
        emissions_query="v04",
        adoption_date=dt.date(2008, 11, 28),
        meters_methane=True,
        annexes=(1, 2, 3),
        helium_leak_factor=1,
        max_interval_min=None,
        interpretations=("alight",),
        citations=_MONITORING_CITATIONS
        | {
            "baseline": "paragraph 8, equation 1",
            "transport": "paragraph 9, equations 3 and 4",
            "power": "paragraph 9(c) and (e)",
            "fugitive": "paragraph 9, equation 5; paragraph 15",
            "project": "paragraph 9, equation 2",
            "reductions": "paragraph 12, equation 6",
        },
    ),
    "05": MethodologyVersion(
        emissions_query="v05",
        adoption_date=dt.date(2011, 11, 25),
        meters_methane=False,
        annexes=(1, 2, 3),
        helium_leak_factor=1.10,
        max_interval_min=5,
        interpretations=(),
        citations={
            "mass": "paragraph 20(a)",
            "sampling": "paragraph 20(a)",
            "baseline": "paragraph 8, equation 1",
            "transport": "paragraph 10, equation 3",
            "power": "paragraph 16",
            "potential": "paragraphs 11 and 12, equation 5",
            "fugitive": "paragraph 11, equation 4",
            "flare": "paragraph 15",
            "flaring": "paragraphs 14 and 15",
            "flaring_flow": "paragraph 15(a), equation 6",
            "flaring_time": "paragraph 15(b), equation 7",
            "project": "paragraph 9, equation 2",
            "leakage": "paragraph 17",
            "reductions": "paragraph 19, equation 8",
            "limit": "paragraph 5",
        },
    ),
}

CharcoalSubperiods = Subperiods[CharcoalSettings]
CharcoalSubperiod = Subperiod[CharcoalSettings]


def get_version(subperiod: CharcoalSubperiod) -> MethodologyVersion:
    """Return the methodology version that applies to `subperiod`."""
    return VERSIONS[subperiod.settings.version]


ANNUAL_LIMIT_TCO2E = Constant(60_000, "AMS-III.K paragraph 5; 4/CMP.1, annex II, paragraph 8")
DEFAULT_CAPTURE_EFFICIENCY = Constant(0.9, "AMS-III.K default for CFE")
OPEN_FLARE_CAPTURE_EFFICIENCY = Constant(0.5, "The efficiency of an open flare in AMS-III.K v05, paragraph 15")
DESTRUCTION_EFFICIENCY = {
    "enclosed": Constant(0.9, "AMS-III.K v05 paragraph 15: enclosed flare"),
    "open": Constant(0.5, "AMS-III.K v05 paragraph 15: open flare"),
    "burner": Constant(1, "AMS-III.K v05 paragraph 14: gas gainfully used"),
}
DEFAULT_INTERVAL_MIN = Constant(5, "AMS-III.K v05 paragraph 15")
EX_ANTE_KILN_FACTOR = Constant(0.0045, "AMS-III.K v05 paragraph 13: IPCC default, for estimates in advance only")

FUEL_SOURCE = "IPCC 2006, upper limit of the 95% confidence interval"
DEFAULT_FUEL_FACTORS = {
    # Net calorific value in GJ/t, and tCO2/TJ.
    "diesel": (43.3, 74.8),
    "gasoline": (44.8, 73.0),
    "lpg": (52.2, 65.6),
    "natural_gas": (50.4, 58.3),
    "fuel_oil": (41.7, 78.8),
    "kerosene": (45.2, 73.7),
}

DECLARATIONS = {
    "no_other_gases": "No other greenhouse gas changes (paragraph 3)",
    "feedstock_source": "The biomass comes from the same source as before (paragraph 4)",
    "double_counting": "No related project counts the same reductions",
    "equipment_transfer": "Equipment transferred in or out",
    "scrapping": "Scrapping of replaced equipment under a programme of activities",
    "baseline_kilns": "The baseline kilns are of a type that the version and annex allow",
    "independent_trials": "The kiln trials were made by an independent party",
    "gas_basis": "Flow and methane content are measured on one basis, wet or dry",
}
