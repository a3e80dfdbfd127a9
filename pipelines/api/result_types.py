"""The types that the API's functions return, for annotations. Importing this module loads the heavy libraries."""

from kilnledger.pipelines.audit.change_attribution import IssuanceDiff
from kilnledger.pipelines.audit.pack_verification import Verification
from kilnledger.pipelines.audit.run_comparison import RunDiff, RunSnapshot
from kilnledger.pipelines.issuance.issue_transaction import IssueResult
from kilnledger.pipelines.orchestration.settings_comparison import Comparison, FigureDifference

__all__ = ["Comparison", "FigureDifference", "IssuanceDiff", "IssueResult", "RunDiff", "RunSnapshot", "Verification"]
