"""How one scan of a cohort ended."""

from dataclasses import dataclass
from typing import Any, Literal

Status = Literal["failed", "omitted", "check", "pending", "ok", "unlisted"]
WORST_FIRST: tuple[Status, ...] = ("failed", "omitted", "check", "pending", "ok", "unlisted")


@dataclass(frozen=True)
class Outcome:
    """A row of the summary, less its volumes. Those stay on disk, as a run holds thousands of these.

    Attributes:
        reasons: they are stored, so they hold no path and no text from the scan's files.
        message: the whole error, for the terminal only.
        has_result: whether the scan's folder holds this run's result. A failed registration can have one.
        was_skipped: whether an earlier run made that result.
        changed: the result's files that the user has changed since.
    """

    status: Status
    reasons: tuple[str, ...] = ()
    message: str = ""
    warnings: tuple[str, ...] = ()
    has_result: bool = False
    was_skipped: bool = False
    fit: float | None = None
    lesions_ml: float | None = None
    has_wmh: bool = False
    changed: tuple[str, ...] = ()

    @property
    def is_usable(self) -> bool:
        """Whether tables, maps and BIDS hold it. A failed registration would slip into a group's mean."""
        return self.has_result and self.status in ("ok", "check")

    @classmethod
    def of_result(cls, result: dict[str, Any], was_skipped: bool) -> "Outcome":
        """From the content of a result.json."""
        quality = result["quality"]
        return cls(
            quality["status"],
            tuple(quality["reasons"]),
            warnings=tuple(result["warnings"]),
            has_result=True,
            was_skipped=was_skipped,
            fit=quality["fit"],
            lesions_ml=(result["lesions"] or {}).get("volume_ml_in_scan"),
            has_wmh=result["wmh"] is not None,
        )


WORKER_DIED = Outcome("failed", ("Each process that tried this scan died. It may need more memory.",))
