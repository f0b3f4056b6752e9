"""Paint slices, labels and Jacobians with NumPy and Pillow, which load far faster than Matplotlib."""

import base64
import colorsys
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES, tissue_classes
from clinmorph.geometry import Grid, resample, resample_labels
from clinmorph.geometry.sampling import spread_sample
from clinmorph.pictures.views import View

Colour = tuple[int, int, int]

# Where two regions meet, the later one's outline is drawn.
REGION_COLOURS: dict[str, Colour] = {
    "cortex": (86, 180, 233),
    "white matter": (190, 205, 225),
    "cerebellum": (52, 211, 153),
    "brain stem": (167, 139, 250),
    "deep grey matter": (244, 114, 182),
    "hippocampus and amygdala": (251, 146, 60),
    "ventricles": (253, 224, 71),
}
_REGION_OF_TISSUE = {
    "cortex": "cortex",
    "white matter": "white matter",
    "cerebellar cortex": "cerebellum",
    "cerebellar white matter": "cerebellum",
    "brain stem": "brain stem",
    "ventral diencephalon": "brain stem",
    "hippocampus": "hippocampus and amygdala",
    "amygdala": "hippocampus and amygdala",
    "lateral ventricle": "ventricles",
    "third and fourth ventricle": "ventricles",
}
_REGION_NUMBERS = np.array(
    [0, *(list(REGION_COLOURS).index(_REGION_OF_TISSUE.get(t, "deep grey matter")) + 1 for t in TISSUES[1:])],
    np.uint8,
)
GOLDEN_RATIO = 0.618034  # hues this far apart stay distinct however many there are

JACOBIAN_LIMIT = 3.0
JACOBIAN_COLOURS: tuple[Colour, ...] = (
    (33, 102, 172),
    (103, 169, 207),
    (247, 247, 247),
    (239, 138, 98),
    (178, 24, 43),
)
FOLDED_COLOUR: Colour = (0, 230, 60)
FLUID_COLOUR: Colour = (30, 60, 220)
LESION_COLOUR: Colour = (255, 70, 70)
HEAT_COLOURS: tuple[Colour, ...] = ((90, 30, 160), (220, 50, 50), (255, 160, 20), (255, 250, 170))


@dataclass(frozen=True)
class Grey:
    """An image with the intensities that are shown as black and white."""

    data: np.ndarray
    grid: Grid
    black: float
    white: float

    @classmethod
    def of(cls, data: np.ndarray, grid: Grid, brain: np.ndarray | None = None) -> "Grey":
        """Window on the brain where it is known, so that bright fat does not leave it dark."""
        sampled = spread_sample(data.size, 30_000)
        values = data.ravel()[sampled]
        black, white = np.percentile(values, (1, 99.7))
        if brain is not None and len(inside := values[brain.ravel()[sampled] != 0]) > 100:
            white = black + 1.2 * (np.percentile(inside, 99.5) - black)
        return cls(data, grid, float(black), float(white if white > black else black + 1))

    def paint(self, view: View) -> Image.Image:
        values = resample(self.data, self.grid, view.grid, fill=self.black).reshape(view.shape)
        levels = (values - self.black) * (255 / (self.white - self.black))
        return Image.fromarray(levels.clip(0, 255).astype(np.uint8))


@dataclass(frozen=True)
class Regions:
    """Labels, grouped for display: `numbers` is 0 for none, or a place in `colours` counted from 1."""

    numbers: np.ndarray
    grid: Grid
    colours: list[Colour]
    anatomical: bool = False

    @classmethod
    def of(cls, labels: np.ndarray, grid: Grid, anatomical: bool) -> "Regions":
        """`anatomical` says that the ids are a built atlas's. Any others just get a colour each."""
        if anatomical:
            table = _REGION_NUMBERS[tissue_classes(np.arange(256))]
            places = labels if labels.dtype == np.uint8 else labels.astype(np.int64).clip(0, 255)
            return cls(table[places], grid, list(REGION_COLOURS.values()), True)
        hues = (colorsys.hsv_to_rgb((0.14 + n * GOLDEN_RATIO) % 1, 0.7, 255) for n in range(251))
        numbers = np.where(labels == 0, 0, (labels.astype(np.int64) - 1) % 251 + 1).astype(np.uint8)
        return cls(numbers, grid, [(int(r), int(g), int(b)) for r, g, b in hues])

    @classmethod
    def of_segmentation(cls, labels: np.ndarray, grid: Grid) -> "Regions":
        """With the fluid about the brain."""
        brain = cls.of(labels, grid, anatomical=True)
        numbers = np.where(np.isin(labels, OUTER_FLUID_IDS), np.uint8(len(brain.colours) + 1), brain.numbers)
        return cls(numbers, grid, [*brain.colours, FLUID_COLOUR], True)

    def on(self, view: View) -> np.ndarray:
        return resample_labels(self.numbers, self.grid, view.grid).reshape(view.shape)

    def filled(self, numbers: np.ndarray) -> Image.Image:
        return _with_palette(numbers, self.colours)

    def outlined(self, numbers: np.ndarray) -> Image.Image:
        if self.anatomical:  # the folded border of the white matter would hide the image
            numbers = np.where(numbers == 2, np.uint8(1), numbers)
        return _with_palette(outlines(numbers), self.colours)


def outlines(numbers: np.ndarray) -> np.ndarray:
    """Keep the pixels that touch a lower number, so that each border is one pixel wide."""
    padded = np.pad(numbers, 1, mode="edge")
    lowest = np.minimum(
        np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1]), np.minimum(padded[1:-1, :-2], padded[1:-1, 2:])
    )
    return numbers * (numbers > lowest)


def paint_volume_ratio(ratio: np.ndarray, shown: np.ndarray) -> Image.Image:
    """Blue below 1 and red above, on a log scale; a colour of its own where the ratio is not positive."""
    scale = np.log(ratio.clip(1 / JACOBIAN_LIMIT, JACOBIAN_LIMIT)) / np.log(JACOBIAN_LIMIT)
    numbers = np.where(ratio > 0, np.rint(128 + 126 * scale), 1) * shown
    return _with_palette(numbers.astype(np.uint8), [FOLDED_COLOUR, *_ramp(JACOBIAN_COLOURS, 253)])


def paint_heat(levels: np.ndarray) -> Image.Image:
    """From 0, which is clear, to 1."""
    return _with_palette(np.ceil(255 * levels.clip(0, 1) - 1e-3).astype(np.uint8), _ramp(HEAT_COLOURS, 255))


def overlay(image: Image.Image, layer: Image.Image) -> Image.Image:
    return Image.alpha_composite(image.convert("RGBA"), layer.convert("RGBA")).convert("RGB")


def encode(image: Image.Image) -> bytes:
    """PNG for a palette, which needs exact colours and transparency; JPEG for the rest."""
    buffer = io.BytesIO()
    if image.mode == "P":
        image.save(buffer, "PNG", compress_level=1)
    else:
        image.save(buffer, "JPEG", quality=85, subsampling=0)
    return buffer.getvalue()


def data_uri(image: Image.Image) -> str:
    kind = "png" if image.mode == "P" else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(encode(image)).decode()}"


def _ramp(colours: tuple[Colour, ...], count: int) -> list[Colour]:
    stops, levels = np.linspace(0, 1, len(colours)), np.linspace(0, 1, count)
    channels = [np.interp(levels, stops, channel) for channel in np.transpose(colours)]
    return [(int(red), int(green), int(blue)) for red, green, blue in zip(*channels, strict=True)]


def _with_palette(numbers: np.ndarray, colours: list[Colour]) -> Image.Image:
    image = Image.fromarray(numbers)
    image.putpalette([0, 0, 0, *(channel for colour in colours for channel in colour)])
    image.info["transparency"] = 0
    return image
