"""The result that the isolated subprocess returns for one pack."""

from pydantic import BaseModel

from kilnledger.pipelines.audit.pack_chain import ChainLink


class Examination(BaseModel):
    """The findings of verifying one pack on its own."""

    differences: list[str] = []
    notes: list[str] = []
    limits: list[str] = []
    """If some documents could not be compared: the verified figures, followed by the names of those documents."""
    summary: str = ""
    intact: bool = False
    unsupported_credits: int = 0
    at_risk_credits: int | None = None
    link: ChainLink | None = None
    """Set only if the pack is intact."""
