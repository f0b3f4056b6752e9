"""A bundle's model card, licence and data terms."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import OWN_ATLAS
from clinmorph.zoo.models import MODELS

_TERMS = Path(__file__).parent / "terms"

DATA_SETS = {
    "ixi": "IXI scans (CC BY-SA 3.0), resampled and model-labelled by CBICA's NiChart project (SBIA terms)",
    "ljubljana": "Clinical scans of MS patients by Lesjak, Pernuš, Likar and Špiclin, 2016 (CC BY)",
    "head-labels": "Whole-head label maps from SynthSeg, by Billot et al. (Apache-2.0)",
    "ms-lesions": "Lesion masks of MS patients by Lesjak, Pernuš, Likar and Špiclin, 2017 (CC BY)",
    "stroke-shapes": "Infarct masks of the Stroke Outcome Optimization Project, from Rorden's lab (BSD-2)",
    "golghasht": "FLAIR scans of Golghasht Medical Imaging Center with lesion masks, by Mahdi Bashiri (MIT)",
}


@dataclass(frozen=True)
class Card:
    """What a model card says, in Markdown.

    Attributes:
        summary: one or two sentences on what the model is.
        data: keys of `DATA_SETS`, whose credit and terms then travel with the bundle.
        data_notes: how the data was used, and any other data, such as a user's own cohort.
        recipe: losses, sizes, steps and the command that trains it.
        compute: the hardware and the time spent.
        accuracy: measured figures, each with its command.
        limits: where the model fails.
        version: the bundle's, such as `0.2.0`.
        changelog: what each version changed. The present one's default is the summary.
    """

    summary: str
    data: tuple[str, ...] = ()
    data_notes: str = ""
    recipe: str = ""
    compute: str = "Not recorded."
    accuracy: str = "Not measured."
    limits: str = "Not examined."
    version: str | None = None
    changelog: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.changelog, Mapping):
            raise InputError(f"card.changelog maps versions to their changes, not {self.changelog!r}.")
        for version in (*([] if self.version is None else [self.version]), *self.changelog):
            if version_numbers(version) is None:
                raise InputError(f"A bundle's version has three numbers, such as 0.2.0, not {version!r}.")
        for name in self.data:
            if name not in DATA_SETS:
                raise InputError(
                    f"No terms are known for the data set {name!r}. Known: {', '.join(DATA_SETS)}."
                )


def version_numbers(version: object) -> tuple[int, ...] | None:
    match = re.match(r"(\d+)\.(\d+)\.(\d+)", str(version))
    return tuple(map(int, match.groups())) if match else None


def card_text(card: Card, metadata: dict[str, Any]) -> str:
    name, model = metadata["name"], MODELS[metadata["clinmorph"]["model"]]
    sources = "\n".join(f"- {DATA_SETS[data]}." for data in card.data)
    atlas = " --atlas ATLAS" * (OWN_ATLAS in metadata["clinmorph"]["settings"])
    options = f"--method {model.method} --bundle {name}{atlas}"
    sections = {
        "Use": [
            f"```sh\nclinmorph register scan.nii.gz -o out {options}\n```",
            atlas and "`ATLAS` is the folder of the atlas that it was trained to. It refuses any other.",
            "`configs/inference.json` does the same through `python -m monai.bundle run`, with clinmorph "
            "installed. Research software, not a medical device.",
            f"- Input: {model.inputs}.\n- Output: {model.outputs}.",
        ],
        "Data and terms": [sources, card.data_notes, "The terms are in `data_license.txt` and `../LICENSE`."],
        "Recipe": [card.recipe, "Every setting is in `../configs/recipe.yaml`."],
        "Compute": [card.compute],
        "Accuracy": [card.accuracy],
        "Where it fails": [card.limits],
        "References": ["\n".join(f"- {reference}" for reference in model.references)],
    }
    parts = [f"# {name}", card.summary]
    for heading, paragraphs in sections.items():
        if any(paragraphs):
            parts += [f"## {heading}", *filter(None, paragraphs)]
    return "\n\n".join(part.strip() for part in parts) + "\n"


def data_terms_text(card: Card) -> str:
    terms = [(_TERMS / f"{name}.txt").read_text(encoding="utf-8") for name in card.data]
    notes = card.data_notes or ("" if terms else "The training data was not recorded.")
    return "\n\n".join(part.strip() for part in (notes, *terms) if part) + "\n"


def licence_text(card: Card) -> str:
    name = "weights-share-alike" if "ixi" in card.data else "weights-own"
    return "\n".join((_TERMS / f"{part}.txt").read_text(encoding="utf-8") for part in (name, "configs"))
