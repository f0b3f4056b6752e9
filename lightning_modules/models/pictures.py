"""Small overlays for logs and reports."""

import numpy as np

_OUTLINE_COLOURS = ((255, 190, 0), (0, 200, 255))


def overlay(image: np.ndarray, *masks: np.ndarray, zoom: int = 3) -> np.ndarray:
    """An RGB picture of a RAS slice in [0, 1], with up to two masks outlined: amber, then blue."""

    def shown(plane: np.ndarray) -> np.ndarray:
        return np.rot90(plane).repeat(zoom, 0).repeat(zoom, 1)

    picture = np.repeat(np.rint(255 * np.clip(shown(image), 0, 1)).astype(np.uint8)[..., None], 3, -1)
    for mask, colour in reversed(list(zip(map(shown, masks), _OUTLINE_COLOURS, strict=False))):
        picture[(mask != np.roll(mask, 1, 0)) | (mask != np.roll(mask, 1, 1))] = colour
    return picture


def three_views(image: np.ndarray, *masks: np.ndarray) -> np.ndarray:
    """Axial, coronal and sagittal overlays through the ventricles, of volumes on the network's grid."""
    zoom = max(1, round(288 / image.shape[1]))
    views = []
    for axis, place in ((2, 0.56), (1, 0.54), (0, 0.56)):
        planes = [volume.take(int(place * image.shape[axis]), axis) for volume in (image, *masks)]
        views.append(overlay(*planes, zoom=zoom))
    height = max(len(view) for view in views)
    return np.hstack([np.pad(view, ((0, height - len(view)), (0, 0), (0, 0))) for view in views])
