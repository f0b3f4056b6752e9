"""The kinds of model that a bundle may hold. This table is also the allow-list of network classes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """The method that uses a kind of model, the one class that it may build, and what its tensors mean."""

    method: str
    network: str
    task: str
    inputs: str
    outputs: str
    references: tuple[str, ...] = ()
    #: The shipped bundle whose place it takes in that method. The default is the one of its own name.
    replaces: str | None = None
    #: The channels, for a network that has no attributes of these names.
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    input_range: tuple[float, ...] = (0, 1)
    #: A `type` and a `format` of the bundle specification.
    output_form: tuple[str, str] = ("image", "magnitude")
    #: A 2D network whose bundle also holds it for ONNX Runtime.
    has_onnx: bool = False


_VOXELMORPH = (
    "Balakrishnan G, Zhao A, Sabuncu MR, Guttag J, Dalca AV. VoxelMorph: a learning framework for "
    "deformable medical image registration. IEEE Transactions on Medical Imaging, 2019."
)
_SPARSEVM = (
    "Lewis KM, Rost NS, Guttag J, Dalca AV. Fast learning-based registration of sparse 3D clinical images. "
    "ACM Conference on Health, Inference, and Learning, 2020."
)
_FLOWREG = (
    "Mocanu S, Moody AR, Khademi A. FlowReg: fast deformable unsupervised medical image registration using "
    "optical flow. Machine Learning for Biomedical Imaging, 2021."
)

_U_NET_INPUTS = "scan", "atlas", "confidence of the scan", "confidence of the atlas"
_DISPLACEMENTS = tuple(f"displacement {way}, in mm" for way in ("to the right", "forwards", "upwards"))

MODELS = {
    "sparsevm": Kind(
        method="sparsevm",
        network="clinmorph.networks.voxelmorph.VoxelMorph",
        task="Deformable registration of thick-slice brain MRI to an atlas",
        inputs="The affinely aligned scan, the atlas, then their confidence masks, on one RAS grid",
        outputs="The displacement from scan points to atlas points on that grid, in RAS millimetres",
        references=(_SPARSEVM, _VOXELMORPH),
        input_names=_U_NET_INPUTS,
        output_names=_DISPLACEMENTS,
    ),
    "voxelmorph": Kind(
        method="voxelmorph",
        network="clinmorph.networks.voxelmorph.VoxelMorph",
        task="Deformable registration of brain MRI to an atlas",
        inputs="The affinely aligned scan, then the atlas, on one RAS grid",
        outputs="The displacement from scan points to atlas points on that grid, in RAS millimetres",
        references=(_VOXELMORPH,),
        input_names=_U_NET_INPUTS,
        output_names=_DISPLACEMENTS,
    ),
    "flowreg_a": Kind(
        method="flowreg",
        network="clinmorph.networks.flowreg.FlowRegA",
        task="Affine registration of brain MRI to an atlas",
        inputs="The atlas, then the rigidly aligned scan, on one RAS grid, each in [0, 1]",
        outputs="A 3x4 matrix less the identity, row by row, about the grid's centre, in half-extents",
        references=(_FLOWREG,),
        input_names=("atlas", "scan"),
        output_names=tuple(f"{row} by {by}" for row in "xyz" for by in ("x", "y", "z", "translation")),
        output_form=("tuples", "magnitude"),
    ),
    "flowreg_o": Kind(
        method="flowreg",
        network="clinmorph.networks.flowreg.FlowRegO",
        task="Slice-wise deformable registration of brain MRI to an atlas",
        inputs="An axial slice of the atlas, then the same slice of the aligned scan, each in [0, 1]",
        outputs="The flow from atlas pixels to scan pixels, in pixels, along the first and second axes",
        references=(_FLOWREG,),
        input_names=("atlas", "scan"),
        output_names=("flow to the right, in pixels", "flow forwards, in pixels"),
    ),
    "tissue": Kind(
        method="auto",
        network="clinmorph.networks.tissue.TissueNet",
        task="Segmentation of brain MRI slices, which also guides their registration to an atlas",
        inputs="A slice with its neighbours and its mirror image, the aligned atlas, and the scan's contrast",
        outputs="A score for each of clinmorph.settings.classes, then any log-odds of a tumour or an infarct",
        input_range=(),
        output_form=("image", "labels"),
        has_onnx=True,
    ),
    "wmh": Kind(
        method="auto",
        network="clinmorph.networks.wmh.WmhNet",
        task="Segmentation of white-matter hyperintensities on FLAIR slices",
        inputs="A FLAIR slice with its neighbours and its mirror image, and the warped atlas's tissues",
        outputs="The log-odds of a white-matter hyperintensity",
        input_range=(),
        output_form=("image", "labels"),
        has_onnx=True,
    ),
}
