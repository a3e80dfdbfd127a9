-- Credits are calculated twice: from ER, and with the suspect data replaced conservatively. The lower can be issued.
select
    part,
    least(credits_before_withholding, conservative_credits) as credits,
    credits_before_withholding - credits as withheld_credits
from figures
