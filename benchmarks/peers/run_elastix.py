"""elastix: rigid and affine on the whole image, then B-splines by local mutual information in the brain."""

import time
from typing import Any

import itk
import numpy as np

SETTINGS = {"grid_mm": "6", "region_mm": "25", "step_mm": "0.5", "iterations": "1000", "samples": "2000"}


def register(threads: int, settings: dict[str, str]) -> float:
    fixed, moving, mask = (itk.imread(f"{name}.nii", itk.F) for name in ("fixed", "moving", "mask"))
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
        "GridSpacingSchedule": "4 2 1",
        "ImagePyramidSchedule": "2 2 2 1 1 1 1 1 1",
        "MaximumStepLength": settings["step_mm"],
        "MaximumNumberOfIterations": settings["iterations"],
        "NumberOfSpatialSamples": settings["samples"],
        "WriteResultImage": "false",
    }
    linear, deformable = _parameters(("rigid", centring), ("affine", {})), _parameters(("bspline", splines))
    _ = itk.elastix_registration_method, itk.transformix_filter  # ITK loads lazily, which is not search
    quiet = {"log_to_console": False, "number_of_threads": threads}

    start = time.perf_counter()
    _, affine = itk.elastix_registration_method(fixed, moving, parameter_object=linear, **quiet)
    # elastix draws its samples in the fixed image, so the mask has to be there.
    carried = itk.transformix_filter(mask, affine, log_to_console=False)
    fixed_mask = itk.image_from_array((np.asarray(carried) > 0.5).astype(np.uint8))
    fixed_mask.CopyInformation(fixed)
    _, whole = itk.elastix_registration_method(
        fixed,
        moving,
        parameter_object=deformable,
        fixed_mask=fixed_mask,
        initial_transform_parameter_object=affine,
        **quiet,
    )
    seconds = time.perf_counter() - start
    itk.imwrite(itk.transformix_deformation_field(moving, whole, log_to_console=False), "field.nii")
    return seconds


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
