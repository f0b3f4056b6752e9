"""The table of measures: each one's column in metrics.csv, its title and its best value."""

import math
from dataclasses import dataclass

OVERLAP, STRUCTURES = "Overlap with the truth", "Dice by structure"
LESIONS = "White-matter hyperintensities against the truth"
FLOWREG, DEFORMATION = "FlowReg's measures", "The deformation"


@dataclass(frozen=True)
class Measure:
    """`needs` names the truth's masks without which it is left out."""

    column: str
    title: str
    family: str
    ideal: float
    style: str = ".3f"
    needs: tuple[str, ...] = ()

    @property
    def larger_is_better(self) -> bool:
        return self.ideal == math.inf

    def for_comparison(self, value: float) -> float:
        """A signed measure, such as the head angle, is compared by its distance from the ideal."""
        return value if self.larger_is_better else abs(value - self.ideal)


_MASKS = ("brain", "ventricles", "lesions")
_TRUTH = ("labels or ventricles",)
MEASURES = (
    Measure("dice", "Dice", OVERLAP, math.inf, needs=_TRUTH),
    Measure("jaccard", "Jaccard", OVERLAP, math.inf, needs=_TRUTH),
    Measure("hausdorff95_mm", "95% Hausdorff distance, mm", OVERLAP, 0, ".2f", _TRUTH),
    Measure("wmh_dice", "Lesion Dice", LESIONS, math.inf, needs=("wmh",)),
    Measure("wmh_f1", "Lesion-wise F1", LESIONS, math.inf, needs=("wmh",)),
    Measure("wmh_volume_error", "Error of the lesions' volume, over the truth's", LESIONS, 0, needs=("wmh",)),
    *(
        Measure(
            f"proportional_volume_change_{mask}",
            f"Proportional volume change, {mask}",
            FLOWREG,
            0,
            ".4f",
            (mask, "brain"),
        )
        for mask in _MASKS[1:]
    ),
    *(Measure(f"volume_ratio_{mask}", f"Volume ratio, {mask}", FLOWREG, 1, needs=(mask,)) for mask in _MASKS),
    Measure(
        "surface_distance_change",
        "Surface-to-surface distance change",
        FLOWREG,
        0,
        needs=("ventricles", "brain"),
    ),
    Measure("head_angle_degrees", "Head angle, degrees", FLOWREG, 0, ".1f"),
    Measure("pixelwise_agreement", "Pixelwise agreement", FLOWREG, 0, ".4f"),
    Measure("brain_dice", "Brain Dice", FLOWREG, math.inf, needs=("brain",)),
    Measure("mutual_information", "Mutual information, nats", FLOWREG, math.inf),
    Measure("brain_mutual_information", "Mutual information in the brain, nats", FLOWREG, math.inf),
    Measure("correlation", "Correlation", FLOWREG, math.inf),
    Measure("intensity_difference", "Intensity-distribution difference", FLOWREG, 0, ".2e"),
    Measure("folded_fraction", "Folded fraction", DEFORMATION, 0, ".5f"),
    Measure("log_jacobian_sd", "SD of the log Jacobian", DEFORMATION, 0),
    Measure("inverse_error_mm", "Inverse consistency error, mm", DEFORMATION, 0),
)


def structure_column(measure: str, structure: str) -> str:
    return f"{measure}_{structure.replace(' ', '_')}"


def structure_measure(structure: str) -> Measure:
    return Measure(structure_column("dice", structure), structure.capitalize(), STRUCTURES, math.inf)
