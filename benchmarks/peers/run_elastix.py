"""elastix: rigid and affine on the whole image, then B-splines by local mutual information in the brain."""

import time
from contextlib import suppress
from typing import Any

import itk
import numpy as np

# "a/b" is a for a whole head and b for a skull-stripped scan.
SETTINGS = {
    "grid_mm": "6/10",
    "region_mm": "25/40",
    "step_mm": "0.25",
    "scales": "3/2",
    "iterations": "1000/500",
    "samples": "2000",
    "bins": "32",
}
_SEEDS = 10


def register(threads: int, settings: dict[str, str]) -> float:
    """elastix stops if a random cube holds too little of a mask, so it gets other seeds. One run is timed."""
    for seed in range(1, _SEEDS):
        with suppress(RuntimeError):
            return _register(threads, settings, seed)
    return _register(threads, settings, _SEEDS)


def _register(threads: int, settings: dict[str, str], seed: int) -> float:
    fixed, moving, mask = (itk.imread(f"{name}.nii", itk.F) for name in ("fixed", "moving", "mask"))
    stripped = bool(np.mean(np.asarray(moving)[np.asarray(mask) == 0] == 0) > 0.99)
    settings = {name: value.split("/")[-stripped] for name, value in settings.items()}
    centring = {
        "AutomaticTransformInitialization": "true",
        "AutomaticTransformInitializationMethod": "CenterOfGravity",
    }
    splines = {
        "Registration": "MultiResolutionRegistration",
        "Metric": "AdvancedMattesMutualInformation",
        # Each step samples one small cube. Over the whole brain, the metric gains little on the affine.
        "UseRandomSampleRegion": "true",
        "SampleRegionSize": f"{settings['region_mm']} " * 3,
        "FinalGridSpacingInPhysicalUnits": settings["grid_mm"],
        "NumberOfResolutions": settings["scales"],
        "GridSpacingSchedule": " ".join(str(2**scale) for scale in reversed(range(int(settings["scales"])))),
        "ImagePyramidSchedule": "2 2 2" + " 1 1 1" * (int(settings["scales"]) - 1),
        "MaximumStepLength": settings["step_mm"],
        "MaximumNumberOfIterations": settings["iterations"],
        "NumberOfSpatialSamples": settings["samples"],
        "NumberOfHistogramBins": settings["bins"],
        "MaximumNumberOfSamplingAttempts": "50",
        "CheckNumberOfSamples": "false",  # a cube may reach past the atlas
        "WriteResultImage": "false",
        "RandomSeed": str(seed),
    }
    linear, deformable = _parameters(("rigid", centring), ("affine", {})), _parameters(("bspline", splines))
    _ = itk.elastix_registration_method, itk.transformix_filter  # ITK loads lazily, which is not search
    quiet = {"log_to_console": False, "number_of_threads": threads}

    start = time.perf_counter()
    _, affine = itk.elastix_registration_method(fixed, moving, parameter_object=linear, **quiet)
    brain = np.asarray(itk.transformix_filter(mask, affine, log_to_console=False)) > 0.5
    # A whole head is cut to the brain's box. A stripped scan's empty corners can make that diverge, so it
    # gets a mask, and larger cubes.
    if stripped:
        region = {"fixed_mask": itk.image_from_array(brain.astype(np.uint8))}
        region["fixed_mask"].CopyInformation(fixed)
    else:
        indices, region = np.argwhere(brain.T), {}
        fixed = _cropped(fixed, indices.min(axis=0), indices.max(axis=0) + 1)
    _, whole = itk.elastix_registration_method(
        fixed,
        moving,
        parameter_object=deformable,
        initial_transform_parameter_object=affine,
        **region,
        **quiet,
    )
    seconds = time.perf_counter() - start
    itk.imwrite(itk.transformix_deformation_field(moving, whole, log_to_console=False), "field.nii")
    return seconds


def _cropped(image: Any, start: np.ndarray, stop: np.ndarray) -> Any:
    part = itk.image_from_array(np.asarray(image)[tuple(map(slice, start[::-1], stop[::-1]))].copy())
    part.SetSpacing(image.GetSpacing())
    part.SetDirection(image.GetDirection())
    part.SetOrigin(image.TransformIndexToPhysicalPoint(start.tolist()))
    return part


def _parameters(*stages: tuple[str, dict[str, str]]) -> Any:
    common = {
        "ASGDParameterEstimationMethod": "DisplacementDistribution",  # far faster than the default
        "FinalBSplineInterpolationOrder": "1",
        "RandomSeed": "1",
    }
    parameters = itk.ParameterObject.New()
    for name, changes in stages:
        stage = parameters.GetDefaultParameterMap(name, 3)
        for key, value in (common | changes).items():
            stage[key] = value.split()
        parameters.AddParameterMap(stage)
    return parameters
