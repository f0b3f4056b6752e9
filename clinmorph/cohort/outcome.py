"""How one scan of a cohort ended."""

from array import array
from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["failed", "omitted", "check", "pending", "ok"]
WORST_FIRST: tuple[Status, ...] = ("failed", "omitted", "check", "pending", "ok")
_NO_REGIONS = (
    "An earlier release wrote this result, so it has no brain mask and no rows in regions.csv. "
    "Delete its folder and run again to get them."
)


@dataclass(frozen=True)
class Outcome:
    """A row of the summary. Volumes are kept in arrays, as a run holds thousands of these.

    Attributes:
        reasons: they are stored, so they hold no path and no text from the scan's files.
        message: the whole error, for the terminal only.
        has_result: whether the scan's folder is finished. A failed registration can have one.
        was_skipped: whether an earlier run made that result.
    """

    status: Status
    reasons: tuple[str, ...] = ()
    message: str = ""
    warnings: tuple[str, ...] = ()
    has_result: bool = False
    was_skipped: bool = False
    fit: float | None = None
    lesions_ml: float | None = None
    label_ids: "array[int]" = field(default_factory=lambda: array("q"))
    volumes_ml: "array[float]" = field(default_factory=lambda: array("d"))
    brain_ml: float | None = None
    intracranial_ml: float | None = None

    @property
    def is_usable(self) -> bool:
        """A failed registration's measures mean nothing, and would slip into a group's mean."""
        return self.has_result and self.status not in ("failed", "omitted")

    @classmethod
    def of_result(cls, result: dict[str, Any], was_skipped: bool) -> "Outcome":
        """From the content of a result.json."""
        quality, volumes_ml = result["quality"], result["volumes_ml"]
        lacks_regions = "files" not in result and volumes_ml and len(result["scan"]["shape"]) == 3
        return cls(
            quality["status"],
            tuple(quality["reasons"]),
            warnings=(*result["warnings"], *([_NO_REGIONS] if lacks_regions else [])),
            has_result=True,
            was_skipped=was_skipped,
            fit=quality["fit"],
            lesions_ml=(result["lesions"] or {}).get("volume_ml_in_scan"),
            label_ids=array("q", map(int, volumes_ml)),
            volumes_ml=array("d", (float("nan") if ml is None else ml for ml in volumes_ml.values())),
            brain_ml=result.get("brain_ml"),
            intracranial_ml=result.get("intracranial_ml"),
        )


WORKER_DIED = Outcome("failed", ("Each process that tried this scan died. It may need more memory.",))
