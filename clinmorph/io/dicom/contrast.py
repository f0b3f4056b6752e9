"""The tags that can tell two volumes of one series apart, and those that order repeats of a slice."""

import re
from collections.abc import Callable
from typing import Any

from pydicom.dataset import Dataset
from pydicom.multival import MultiValue

Find = Callable[[str, str], Any]  # an attribute's value, by its functional group and its keyword
Setting = tuple[tuple[float, ...], str]  # any two can be compared

# From the MR Image module and the MR functional groups. Where there is no order, the first sorts volumes.
_SETTINGS = (
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("MRDiffusionSequence", "DiffusionDirectionality"),
    ("MRDiffusionSequence", "DiffusionGradientOrientation"),
    ("MRModifierSequence", "InversionTime"),
    ("MRModifierSequence", "InversionTimes"),
    ("MRTimingAndRelatedParametersSequence", "RepetitionTime"),
    ("MRTimingAndRelatedParametersSequence", "FlipAngle"),
    ("MRTimingAndRelatedParametersSequence", "EchoTrainLength"),
    ("CardiacSynchronizationSequence", "TriggerTime"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
    ("MRImagingModifierSequence", "MagnetizationTransfer"),
    ("MRArterialSpinLabelingSequence", "ASLContext"),
    ("MRImageFrameTypeSequence", "AcquisitionContrast"),
    ("MRReceiveCoilSequence", "ReceiveCoilName"),
    ("FrameContentSequence", "StackID"),
    ("ContrastBolusUsageSequence", "ContrastBolusAgentAdministered"),
    *(("", keyword) for keyword in ("ContrastBolusAgent", "ImagedNucleus", "SequenceName")),
    *(("", keyword) for keyword in ("ScanningSequence", "SequenceVariant", "ScanOptions")),
)
# Most scanners state diffusion only privately: Siemens, GE, Philips and UIH.
_PRIVATE_B_VALUES = (0x0019100C, 0x00431039, 0x20011003, 0x00651009)
_PRIVATE_GRADIENTS = (0x0019100E, *range(0x001910BB, 0x001910BE), *range(0x200510B0, 0x200510B3), 0x00651037)


def settings_of(dataset: Dataset, find: Find) -> tuple[Setting, ...]:
    """Some scanners vary one of these by slice, so each is only a candidate for separating volumes."""
    b_values, gradients = (
        [dataset[tag].value if tag in dataset else None for tag in tags]
        for tags in (_PRIVATE_B_VALUES, _PRIVATE_GRADIENTS)
    )
    directions = find("MRDiffusionSequence", "DiffusionGradientDirectionSequence")
    gradients.append(directions[0].get("DiffusionGradientOrientation") if directions else None)
    return tuple(map(_comparable, (*b_values, *(find(*place) for place in _SETTINGS), *gradients)))


def order_of(dataset: Dataset, find: Find) -> tuple[Setting, ...]:
    """What says which of two repeats came first, most trusted first."""
    date, time = (str(dataset.get(keyword) or "") for keyword in ("AcquisitionDate", "AcquisitionTime"))
    moment = find("FrameContentSequence", "FrameAcquisitionDateTime") or dataset.get("AcquisitionDateTime")
    return (
        _comparable(dataset.get("AcquisitionNumber")),
        _comparable(dataset.get("InstanceNumber")),
        _comparable(find("FrameContentSequence", "FrameAcquisitionNumber")),
        ((), re.sub(r"[^\d.]", "", str(moment or date + time))),
        _comparable(find("FrameContentSequence", "DimensionIndexValues")),
    )


def _comparable(value: Any) -> Setting:
    if value is None:
        return (), ""
    if isinstance(value, bytes):  # a private tag, in a file that does not state types
        value = value.decode("latin-1").strip("\0 ").split("\\")
    parts = value if isinstance(value, MultiValue | list) else [value]
    try:
        return tuple(round(float(part), 3) for part in parts), ""
    except (TypeError, ValueError):
        return (), "\\".join(map(str, parts))
