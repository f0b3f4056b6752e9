"""SimpleITK: an affine by mutual information, then diffeomorphic Demons on matched histograms."""

import time

import SimpleITK as sitk

SETTINGS = {"iterations": "100x50x15", "sigma_voxels": "1.5"}
_MARGIN_VOXELS = 8


def register(threads: int, settings: dict[str, str]) -> float:
    whole, moving = (sitk.ReadImage(f"{name}.nii", sitk.sitkFloat32) for name in ("fixed", "moving"))
    start = time.perf_counter()
    fixed = _about_head(whole)
    affine = _affine(fixed, moving)
    matched = sitk.HistogramMatching(sitk.Resample(moving, fixed, affine), fixed, 256, 7)
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetStandardDeviations(float(settings["sigma_voxels"]))
    field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64)
    field.CopyInformation(fixed)
    for level, iterations in reversed(list(enumerate(reversed(settings["iterations"].split("x"))))):
        pair = [sitk.BinShrink(image, [2**level] * 3) for image in (fixed, matched)]
        demons.SetNumberOfIterations(int(iterations))
        field = demons.Execute(*pair, sitk.Resample(field, pair[0], useNearestNeighborExtrapolator=True))
    seconds = time.perf_counter() - start
    writer = sitk.TransformToDisplacementFieldFilter()
    writer.SetReferenceImage(whole)
    found = sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(field)])
    sitk.WriteImage(sitk.Cast(writer.Execute(found), sitk.sitkVectorFloat32), "field.nii")
    return seconds


def _about_head(image: sitk.Image) -> sitk.Image:
    """Demons pays for every voxel, so the empty space is cut away."""
    shape = sitk.LabelShapeStatisticsImageFilter()
    shape.ComputePerimeterOff()
    shape.Execute(sitk.OtsuThreshold(image, 0, 1))
    box = shape.GetBoundingBox(1)
    sides = zip(box[:3], box[3:], strict=True)
    return image[tuple(slice(max(a - _MARGIN_VOXELS, 0), a + n + _MARGIN_VOXELS) for a, n in sides)]


def _affine(fixed: sitk.Image, moving: sitk.Image) -> sitk.Transform:
    moments = sitk.CenteredTransformInitializerFilter.MOMENTS
    search = sitk.ImageRegistrationMethod()
    search.SetInitialTransform(
        sitk.CenteredTransformInitializer(fixed, moving, sitk.AffineTransform(3), moments)
    )
    search.SetMetricAsMattesMutualInformation(32)
    search.SetMetricSamplingStrategy(search.REGULAR)
    search.SetMetricSamplingPercentagePerLevel([0.5, 0.1], 1)
    search.SetInterpolator(sitk.sitkLinear)
    search.SetOptimizerAsRegularStepGradientDescent(2.0, 0.01, 150, gradientMagnitudeTolerance=1e-8)
    search.SetOptimizerScalesFromPhysicalShift()
    search.SetShrinkFactorsPerLevel([4, 2])
    search.SetSmoothingSigmasPerLevel([3, 1.5])
    return search.Execute(fixed, moving)
