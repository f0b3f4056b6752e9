"""How one scan of a cohort ended."""

from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["failed", "omitted", "check", "pending", "ok", "unlisted"]
WORST_FIRST: tuple[Status, ...] = ("failed", "omitted", "check", "pending", "ok", "unlisted")
MAIN_VOLUMES = ("brain_ml", "intracranial_ml", "ventricles_ml", "wmh_ml")


@dataclass(frozen=True)
class Outcome:
    """A row of the summary, less its labels' volumes. Those stay on disk, as a run holds thousands of these.

    Attributes:
        reasons: they are stored, so they hold no path and no text from the scan's files.
        message: the whole error, for the terminal only.
        has_result: whether the scan's folder holds this run's result. A failed registration can have one.
        was_skipped: whether an earlier run made that result.
        changed: the result's files that the user has changed since.
        volumes_ml: those of `MAIN_VOLUMES` that were measured.
        code: stands for the result in review.csv, from which come `verdict` and `note`.
        lapsed: the verdict on an earlier result of this scan.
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
    contrast: str | None = None
    volumes_ml: dict[str, float] = field(default_factory=dict)
    code: str = ""
    verdict: str = ""
    note: str = ""
    lapsed: str = ""

    @property
    def is_usable(self) -> bool:
        """Whether tables, maps and BIDS hold it. A failed or rejected one would slip into a group's mean."""
        return self.has_result and self.status in ("ok", "check") and self.verdict != "reject"

    @property
    def all_warnings(self) -> tuple[str, ...]:
        lapse = f"The verdict {self.lapsed} was on an earlier result, and has lapsed. Judge it again."
        return (*self.warnings, *[lapse] * bool(self.lapsed))

    @classmethod
    def of_result(cls, result: dict[str, Any], was_skipped: bool) -> "Outcome":
        """From the content of a result.json."""
        quality = result["quality"]
        measured: dict[str, Any] = result | {"wmh_ml": (result["wmh"] or {}).get("volume_ml")}
        return cls(
            quality["status"],
            tuple(quality["reasons"]),
            warnings=tuple(result["warnings"]),
            has_result=True,
            was_skipped=was_skipped,
            fit=quality["fit"],
            lesions_ml=(result["lesions"] or {}).get("volume_ml_in_scan"),
            has_wmh=result["wmh"] is not None,
            contrast=result["contrast"],
            volumes_ml={name: measured[name] for name in MAIN_VOLUMES if measured[name] is not None},
        )


WORKER_DIED = Outcome("failed", ("Each process that tried this scan died. It may need more memory.",))
