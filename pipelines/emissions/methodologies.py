"""Registry of the supported methodologies. See docs/architecture.md for adding one."""

from kilnledger.pipelines.emissions.ams_iii_e import steps
from kilnledger.pipelines.emissions.ams_iii_k import charcoal_steps

METHODOLOGIES = {"AMS-III.K": charcoal_steps.METHODOLOGY, "AMS-III.E": steps.METHODOLOGY}
