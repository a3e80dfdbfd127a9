"""Public functions that audit an issuance."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kilnledger.pipelines.audit import acceptance_sampling, isolation, signatures
from kilnledger.pipelines.audit.acceptance_sampling import DEFAULT_SAMPLE_SIZE as DEFAULT_SAMPLE_SIZE
from kilnledger.pipelines.config.portfolios import PathLike, Portfolio
from kilnledger.pipelines.errors import UsageError, translate_system_errors
from kilnledger.pipelines.text import YearOrPeriodEnd, parse_year_or_period_end
from kilnledger.pipelines.warehouse.ledger_export import format_csv

if TYPE_CHECKING:
    from kilnledger.pipelines.audit.change_attribution import IssuanceDiff
    from kilnledger.pipelines.audit.pack_verification import Verification
    from kilnledger.pipelines.audit.row_sampling import SampledRow
    from kilnledger.pipelines.audit.run_comparison import RunDiff


@dataclass(frozen=True)
class Sample:
    """The rows drawn for a verifier, and the acceptance sampling plan as text."""

    rows: list[SampledRow]
    plan: str

    @property
    def csv(self) -> str:
        """The rows as CSV, with an empty `discrepancy` column and the plan on the first row."""
        if not self.rows:
            return format_csv([], [])
        header = [*(key for key in self.rows[0] if key != "stated_values"), "discrepancy", "plan", "stated_values"]
        rows = [{**self.rows[0], "plan": self.plan}, *self.rows[1:]]
        return format_csv(header, (map(row.get, header) for row in rows))


@translate_system_errors()
def diff(
    portfolio: PathLike, project: str, year: YearOrPeriodEnd, *, out: PathLike | None = None
) -> IssuanceDiff | RunDiff:
    """Return what has changed in `year`, in tCO2e by cause: since its issuance, or else since the previous run."""
    from kilnledger.pipelines.audit.change_attribution import diff_since_issuance
    from kilnledger.pipelines.audit.run_comparison import diff_since_previous_run

    resolved_portfolio, period_key = Portfolio.from_path(portfolio, out), parse_year_or_period_end(year)
    run_diff = diff_since_previous_run(resolved_portfolio, project, period_key)
    return run_diff or diff_since_issuance(resolved_portfolio, project, period_key)


@translate_system_errors()
def verify(
    pack: PathLike,
    *,
    signers: PathLike | None = None,
    earlier: Iterable[PathLike] = (),
    signed_at: str | dt.date | None = None,
    revoked: PathLike | None = None,
    write: PathLike | None = None,
) -> Verification:
    """Verify that `pack` is intact and that its files support its credits.

    The pack is opened in a subprocess with a memory limit. If that process crashes, this raises an error.
    """
    from kilnledger.pipelines.audit import pack_verification

    trust_policy = None
    if signers is not None:
        trust_policy = signatures.TrustPolicy(
            signatures.require_file(Path(signers), "an OpenSSH allowed-signers file"),
            None if signed_at is None else signatures.parse_signing_time(signed_at),
            None if revoked is None else signatures.require_file(Path(revoked), "a list of revoked keys"),
        )
    elif signed_at is not None or revoked is not None:
        raise UsageError("--signed-at and --revoked are for checking a signature. Give --signers too.")
    return pack_verification.verify_packs(
        [Path(path) for path in (pack, *earlier)], trust_policy, None if write is None else Path(write)
    )


@translate_system_errors()
def sample(pack: PathLike, *, seed: int, size: int = DEFAULT_SAMPLE_SIZE) -> Sample:
    """Draw `size` rows from `pack` for a verifier to check against the source documents."""
    if size < 1:
        raise UsageError("A sample needs at least one row.")
    rows = isolation.run_pack_job(
        isolation.draw_json_sample,
        signatures.require_file(Path(pack), "the zip that `kilnledger issue` wrote"),
        seed,
        size,
    )
    drawn_count = sum(row["why"] == "drawn" for row in rows)
    census_message = (
        f"The pack has only {drawn_count} rows, and all are listed: any discrepancy is a finding of its own."
    )
    return Sample(
        rows, str(acceptance_sampling.SamplingPlan.from_size(size)) if drawn_count == size else census_message
    )
