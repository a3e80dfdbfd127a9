"""Classifies whether a downtime reason names a failure of the flare or its logger.

The keywords are glob patterns in English, Portuguese, Spanish, French and Indonesian.
"""

import fnmatch
import re

from kilnledger.pipelines.text import slugify

EQUIPMENT_KEYWORDS = """
    flare* flame* burner* ignit* pilot thermocouple* logger* datalogger* recorder* historian scada plc
    sensor* transmitter* analy?er* flowmeter* data reading* signal* card
    queimador* tocha* chama* ignicao piloto termopar* registrador* dados leitura* sinal
    antorcha* quemador* llama* mechero* encendido termocupla* datos lectura* senal
    torch?re* bruleur* flamme* allumage enregistreur* capteur* donnees
    suar obor pembakar api termokopel perekam
"""
FAILURE_KEYWORDS = """
    fail* fault* trip trips tripped tripping broke* breakdown* malfunction* defect* damaged error* crash* froze* dead
    lost loss missing corrupt* offline outage* problem* extinguished blowout* lockout* unlit
    falh* defeito* avaria* quebr* pane apag* perd* queimad[oa] erro
    falla* fallo* averia* rot[oa] danad*
    panne* defaut* defaill* extinction eteint* perte*
    rusak kerusakan gagal kegagalan gangguan padam hilang
"""
FAILURE_PHRASE_PATTERN = re.compile(
    r"""(^|_)(
        flame_?outs? | blow_?outs? | re_?(light|lit|ignit)[a-z]* | not_(light|ignit|log|record)[a-z]*
        | (flare|flame|pilot|burner)_(was_|went_|blew_|blown_)?out
        | (flare|burner|logger|scada|plc|historian)_(was_|is_|went_)?(down|not_working|out_of_order)
        | (no|sem|sin|sans)_(data|readings?|signal|dados|datos|donnees)
    )(_|$)""",
    re.VERBOSE,
)
OTHER_EQUIPMENT_KEYWORDS = "power grid kiln* retort* energia rede red reseau listrik forno* horno* four fours tungku"
"""What else may have failed, as in "flare off, power failure"."""
MAX_WORD_DISTANCE = 3


def is_flare_failure(reason: str) -> bool:
    """Return whether `reason` names a failure of the flare or its logger.

    "Flare tripped" and "falha no queimador" do. "Flare inspection" and "kiln failure" do not.
    """
    if FAILURE_PHRASE_PATTERN.search(slugify(reason)):
        return True
    for clause in re.split(r"[,;.()]", reason):
        words = slugify(clause).split("_")
        equipment, others = (
            _find_keyword_indexes(words, EQUIPMENT_KEYWORDS),
            _find_keyword_indexes(words, OTHER_EQUIPMENT_KEYWORDS),
        )
        for failure in _find_keyword_indexes(words, FAILURE_KEYWORDS):
            nearest = min((abs(failure - index) for index in equipment), default=MAX_WORD_DISTANCE + 1)
            if nearest <= MAX_WORD_DISTANCE and all(abs(failure - index) >= nearest for index in others):
                return True
    return False


def _find_keyword_indexes(words: list[str], keywords: str) -> list[int]:
    patterns = keywords.split()
    return [
        index for index, word in enumerate(words) if any(fnmatch.fnmatchcase(word, pattern) for pattern in patterns)
    ]
