"""`clinmorph simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import ItsSeries, ItsVolume, Orientation, Series, Volume


def simulate(
    image: Annotated[Path, typer.Argument(help="A dense 3D image.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The scan to write: .nii or .nii.gz.")],
    spacing: Annotated[float, typer.Option(help="Millimetres between slices.")] = 7.0,
    thickness: Annotated[float | None, typer.Option(help="Slab thickness in mm. Default: one voxel.")] = None,
    plane: Annotated[str, typer.Option(help="axial, coronal or sagittal.")] = "axial",
    rotation: Annotated[float, typer.Option(min=0, max=180, help="Largest turn an axis, in degrees.")] = 5.0,
    scaling: Annotated[float, typer.Option(min=0, max=0.5, help="Largest change of size an axis.")] = 0.03,
    shift: Annotated[float, typer.Option(min=0, max=100, help="Largest shift an axis, in mm.")] = 3.0,
    motion: Annotated[float, typer.Option(help="The share of a copy shifted 1-2 mm in plane.")] = 0.15,
    artefacts: Annotated[bool, typer.Option(help="Add bias field, ghosting, motion and noise.")] = False,
    interpolate: Annotated[
        bool, typer.Option(help="Write the scan on the image's grid, as its mask is.")
    ] = False,
    labels: Annotated[Path | None, typer.Option(help="The image's labels, to take along.")] = None,
    series: Series = None,
    volume: Volume = None,
    orientation: Orientation = None,
    labels_series: ItsSeries = None,
    labels_volume: ItsVolume = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1)] = 0,
) -> None:
    """Make a thick-slice scan, and its confidence mask, from a dense image.

    The mask lies on the image's grid: 1 on acquired slices, 0 between. It is written beside the scan, as
    NAME_mask, or with --interpolate as NAME_confidence, which a cohort takes as that scan's mask.

    \b
    Example:
      clinmorph simulate t1.nii.gz -o thick.nii.gz --spacing 6 --thickness 5
    """
    from contextlib import ExitStack
    from dataclasses import replace

    import numpy as np

    from clinmorph.errors import InputError
    from clinmorph.geometry import Mapping, resample_labels
    from clinmorph.io import Input, formats, write_image
    from clinmorph.io.atomic import refuse_overwriting, whole_file
    from clinmorph.io.images import read_labels_on, read_noted_scan
    from clinmorph.simulate import simulate_scan

    suffix = next((end for end in (".nii", ".nii.gz") if output.name.endswith(end)), None)
    if suffix is None or output.is_dir():
        raise InputError(f"{output} must be a file whose name ends in .nii or .nii.gz.")
    dense = read_noted_scan(Input(image, series, volume, "--{}", orientation))
    simulation = simulate_scan(
        dense,
        np.random.default_rng(seed),
        plane=plane,
        spacing_mm=spacing,
        thickness_mm=thickness,
        rotation_degrees=rotation,
        scaling=scaling,
        shift_mm=shift,
        motion=motion,
    )
    scan = simulation.scan
    if artefacts:
        from data_prep.artefacts import RandArtefactsd
        from data_prep.volumes import as_scan, as_volume

        add = RandArtefactsd("image", 1, 1, 1, 1)
        add.set_random_state(seed)
        scan = replace(scan, data=as_scan(add({"image": as_volume(scan.data, scan.grid)})["image"]).data)

    interpolated, mask = scan.resample(dense.grid)
    grid = dense.grid if interpolate else scan.grid
    volumes = {"": (interpolated if interpolate else scan.data, grid)}
    volumes["_confidence" if interpolate else "_mask"] = mask, dense.grid
    if labels is not None:
        chosen = Input(labels, labels_series, labels_volume, "--labels-{}", orientation)
        ids = read_labels_on(chosen, dense.grid, any_grid=True, owner="the image")
        moved = resample_labels(ids, dense.grid, grid, Mapping.from_affine(simulation.pose))
        volumes["_labels"] = moved, grid
    paths = [output.with_name(output.name.removesuffix(suffix) + end + suffix) for end in volumes]
    refuse_overwriting(
        [file for source in (image, labels) if source for file in formats.files_of(source)], paths
    )
    with ExitStack() as stack:
        for path, content in zip(paths, volumes.values(), strict=True):
            write_image(stack.enter_context(whole_file(path)), *content)
    typer.echo(f"Wrote {', '.join(map(str, paths))}")
