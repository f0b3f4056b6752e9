"""Sick heads with known answers, from the subjects that no network trains on."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from clinmorph.geometry import Scan
from data_prep.synthesis.heads import FINE_MM
from data_prep.training import pool
from data_prep.training.chain import Chain, Step
from data_prep.training.cohort import Cohort, split_cohort
from data_prep.training.default_chains import step
from data_prep.training.items import scan_item
from data_prep.volumes import as_labels, as_scan
from lightning_modules.run.configs import CONFIGS, read_config

RECIPE = CONFIGS / "synthesis.yaml"


@dataclass(frozen=True)
class Patient:
    """A synthetic scan, with its Neuromorphometrics labels and its lesion mask."""

    scan: Scan
    labels: np.ndarray
    lesions: np.ndarray


def recipe_steps(name: str) -> list[Step]:
    steps: list[Step] = read_config(RECIPE)["data"]["init_args"][name]
    return [one for one in steps if one["_target_"] != "AddTeacherd"]


def held_out_heads(
    anatomy: list[Step], count: int, seed: int, data: Path, work: Path
) -> Iterator[pool.Sample]:
    """`count` stacks from ixi's validation split, made once. Another seed gives others of its subjects."""
    cases = split_cohort(Cohort(str(data / "ixi")), 0.2)[1]
    chain, folder = Chain("anatomy", anatomy), work / "synthetic"
    for place, case in enumerate(cases[:count]):
        name = pool.fingerprint([case.image], pool.CACHE_VERSION, anatomy, seed)
        head = None
        for copy in range(len(range(place, count, len(cases)))):
            path = folder / f"{name}-{copy}.safetensors"
            if not path.is_file():
                head = head or chain.before_chance(scan_item(case, FINE_MM, folder))
                item = chain.after_chance(head, np.random.default_rng(zlib.crc32(path.name.encode())))
                pool.write_sample(path, pool.as_arrays(item))
            yield pool.read_sample(path)


def painted(head: pool.Sample, contrast: str, stripped: bool, wmh_chance: float = 0.4) -> Patient:
    painting = [
        step("RandContrastd", contrasts={contrast: 1.0}),
        step("RandWhiteMatterLesionsd", prob=wmh_chance),
        step("RandSkullStripd", prob=float(stripped)),
        step("RandScannerd"),
    ]
    rng = np.random.default_rng([zlib.crc32(head["to_atlas"].tobytes()), zlib.crc32(contrast.encode())])
    item = Chain("painting", painting)(pool.as_item(head), rng)
    return Patient(as_scan(item["image"]), as_labels(item["labels"]), as_labels(item["lesions"]) > 0)


def gliomas(count: int, seed: int, data: Path, work: Path) -> Iterator[Patient]:
    """Large tumours on axial FLAIR, stripped as the public glioma cohorts are."""
    anatomy = [
        step("SplitTissuesd"),
        step("RandAnatomyd", prob=1.0, enlarged=0.15, largest_ml=70.0),
        step("RandTumourd", prob=1.0, radius_mm=[24.0, 40.0]),
        step("RandSlabsd", planes=["axial"], spacing_mm=[5.0, 6.5], thickness=[0.7, 1.0]),
    ]
    return (
        painted(head, "flair", stripped=True) for head in held_out_heads(anatomy, count, seed, data, work)
    )
