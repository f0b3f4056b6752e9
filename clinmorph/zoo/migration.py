"""Open the metadata of a bundle that an earlier release wrote."""

from typing import Any

from clinmorph.atlas.labels import TISSUES

# Version 1 kept these in the code. They were fitted to the first network with a lesion class, from which
# every other one of that version descends.
_CALIBRATION_OF_VERSION_1 = {
    "lesion_over_ventricle": [0.1, 0.4],
    "ventricle_odds": {"t1": 8.0, "flair": 3.0, "t2": 2.0},
}


def completed_settings(metadata: dict[str, Any]) -> dict[str, Any]:
    """A bundle's `settings`. Those of a tissue model were empty in version 1, also in its checkpoints."""
    settings: dict[str, Any] = metadata["clinmorph"]["settings"]
    if metadata["clinmorph"]["model"] != "tissue" or "classes" in settings:
        return settings
    has_lesions = metadata["network_data_format"]["outputs"]["pred"]["num_channels"] > len(TISSUES)
    calibration = _CALIBRATION_OF_VERSION_1 if has_lesions else {}
    return {"classes": list(TISSUES), "pixel_mm": 1.5, "calibration": calibration}
