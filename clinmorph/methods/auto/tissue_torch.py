"""The part of tissue classification that needs PyTorch, which may run in the side process."""

import numpy as np
import torch

from clinmorph.atlas.labels import TISSUES
from clinmorph.zoo import load_network
from clinmorph.zoo.catalogue import BundleSource


def prepare(bundle: BundleSource, device: str, threads: int) -> tuple[str, str, bool]:
    """Load the network. Returns its weights' SHA-256, PyTorch's version, and its `whole_scan`."""
    torch.set_num_threads(threads)
    network, _, sha256 = load_network(bundle, device, model="tissue")
    return sha256, str(torch.__version__), bool(network.whole_scan)


def probabilities(bundle: BundleSource, device: str, inputs: np.ndarray) -> np.ndarray:
    """Channels last, to uint8: the 16 classes, then the lesion if the network knows one."""
    network = load_network(bundle, device, model="tissue")[0]
    with torch.inference_mode():
        scores = network(torch.from_numpy(inputs).to(device).permute(0, 3, 1, 2))
        classes, lesion = scores.permute(0, 2, 3, 1).tensor_split([len(TISSUES)], -1)
        found = torch.cat([classes.softmax(-1), lesion.sigmoid()], -1)
        return found.mul_(255).add_(0.5).to(torch.uint8).cpu().numpy()
