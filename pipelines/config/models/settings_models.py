"""The settings model of each methodology that project.toml may name."""

from kilnledger.pipelines.config.models.ams_iii_e import CombustionSettings
from kilnledger.pipelines.config.models.ams_iii_k import CharcoalSettings
from kilnledger.pipelines.config.models.common import Settings

SETTINGS_MODELS: dict[str, type[Settings]] = {"AMS-III.K": CharcoalSettings, "AMS-III.E": CombustionSettings}
