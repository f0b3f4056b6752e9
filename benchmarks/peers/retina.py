"""elastix and ANTs with the settings that the INSPIRE paper tuned for its retina experiment.

python -m benchmarks.peers.retina NAME FOLDER THREADS SHRINK EFFORT reads fixed.nii and moving.nii, which
are SHRINK times smaller than the photographs, and writes field.nii. EFFORT scales the iterations.
"""

import os
import sys


def run_elastix(shrink: int, effort: float) -> None:
    import itk

    fixed, moving = (itk.imread(f"{name}.nii", itk.F) for name in ("fixed", "moving"))
    parameters = itk.ParameterObject.New()
    stage = parameters.GetDefaultParameterMap("bspline", 6)
    changes = {
        "Registration": "MultiResolutionRegistration",
        "Metric": "AdvancedMeanSquares",
        "FinalGridSpacingInPhysicalUnits": "50",
        "GridSpacingSchedule": "16 8 4 2 1 1",
        "ImagePyramidSchedule": " ".join(f"{max(f // shrink, 1)} " * 2 for f in (32, 16, 8, 4, 2, 1)),
        "MaximumNumberOfIterations": str(round(3000 * effort)),
        "NumberOfSpatialSamples": str(40000 // shrink**2),
        "ImageSampler": "Random",
        "FinalBSplineInterpolationOrder": "1",
        "RandomSeed": "1",
    }
    for key, value in changes.items():
        stage[key] = value.split()
    parameters.AddParameterMap(stage)
    _, found = itk.elastix_registration_method(
        fixed, moving, parameter_object=parameters, log_to_console=False
    )
    itk.imwrite(itk.transformix_deformation_field(moving, found, log_to_console=False), "field.nii")


def run_ants(shrink: int, effort: float) -> None:
    import ants

    table = (16, 9, 300), (8, 5, 300), (4, 3, 200), (2, 1, 100), (1, 0, 100)
    levels = [(f // shrink, sigma / shrink, round(n * effort)) for f, sigma, n in table if f >= shrink]
    factors, sigmas, iterations = ("x".join(map(str, column)) for column in zip(*levels, strict=True))
    command = f"""
        -d 2 --float 1 --random-seed 1 -o found -t SyN[0.5,5,0] -m MeanSquares[fixed.nii,moving.nii,1,0]
        -c [{iterations},1e-9,20] -f {factors} -s {sigmas}vox
    """
    ants.registration(command.split(), None)
    ants.image_write(ants.image_read("found0Warp.nii.gz"), "field.nii")


if __name__ == "__main__":
    name, folder, threads, shrink, effort = sys.argv[1:]
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = threads  # read when ITK loads
    os.chdir(folder)
    {"elastix": run_elastix, "ants": run_ants}[name](int(shrink), float(effort))
