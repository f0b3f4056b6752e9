"""The held-out score before and after fine-tuning, as a verdict and a page."""

import base64
import io
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from clinmorph.io.ownership import Output
from clinmorph.pictures.pages import write_page
from lightning_modules.base import Measures, mean_measures

_TEMPLATE = Path(__file__).parent / "templates" / "finetune.html"
FORMAT_VERSION = 1
FILES = _SUMMARY, _PAGE = "finetune.json", "report.html"
# Less than this is within what another seed would give.
_SMALLEST_GAIN = 0.002

Evaluation = tuple[list[Measures], list[np.ndarray | None]]


class Comparison:
    """The first evaluation is of the starting weights. They are `chosen` unless another is clearly better."""

    def __init__(self, scores: Sequence[str], evaluations: Sequence[Evaluation]) -> None:
        means = [mean_measures(measures) for measures, _ in evaluations]
        self.score = next(name for name in scores if name in means[0])
        best = max(range(len(means)), key=lambda index: means[index][self.score])
        self.chosen = best if means[best][self.score] - means[0][self.score] >= _SMALLEST_GAIN else 0
        before, after = evaluations[0], evaluations[self.chosen]
        self.before, self.after = means[0], means[self.chosen]
        self.pairs = [
            (old[self.score], new[self.score])
            for old, new in zip(before[0], after[0], strict=True)
            if self.score in old
        ]
        self.pictures = list(zip(before[1], after[1], strict=True))

    @property
    def verdict(self) -> str:
        old, new, count = self.before[self.score], self.after[self.score], len(self.pairs)
        figures = (
            f"Held-out {self.score.replace('_', ' ')}: {old:.4f} before, {new:.4f} after ({new - old:+.4f}); "
            f"better on {sum(b > a for a, b in self.pairs)} of {count} scan{'s' * (count > 1)}."
        )
        if not self.chosen:
            return f"{figures} Nothing was gained, so the bundle holds the weights that it started from."
        if "agreement" in self.score:
            return f"{figures} It is nearer to a slower registration's result. Only labels could prove more."
        if "dice" not in self.score:
            return f"{figures} The images match better. Without labels that does not prove better anatomy."
        return f"{figures} Fine-tuning helped."

    def write(self, work: Output, trained_scans: int) -> Path:
        summary = {
            "format_version": FORMAT_VERSION,
            "score": self.score,
            "gained": bool(self.chosen),
            "kept_starting_weights": not self.chosen,
            "before": self.before,
            "after": self.after,
            "score_by_scan": self.pairs,
            "trained_scans": trained_scans,
        }
        with work.file(_SUMMARY) as partial:
            partial.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")
        pictures = [
            (_png(old), _png(new)) for old, new in self.pictures if old is not None and new is not None
        ]
        with work.file(_PAGE) as partial:
            write_page(partial, _TEMPLATE, verdict=self.verdict, pictures=pictures, **summary)
        return work.folder / _PAGE


def _png(picture: np.ndarray) -> str:
    content = io.BytesIO()
    Image.fromarray(picture).save(content, "PNG")
    return base64.b64encode(content.getvalue()).decode()
