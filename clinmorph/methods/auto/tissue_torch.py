"""The part of tissue classification that needs PyTorch, which may run in the side process."""

import numpy as np
import torch

from clinmorph.zoo import load_network
from clinmorph.zoo.catalogue import BundleSource


def prepare(bundle: BundleSource, device: str, threads: int) -> tuple[str, str]:
    """Load the network. Returns its weights' SHA-256, and PyTorch's version."""
    torch.set_num_threads(threads)
    return load_network(bundle, device, model="tissue")[2], str(torch.__version__)


def probabilities(bundle: BundleSource, device: str, inputs: np.ndarray) -> np.ndarray:
    """From (slices, H, W, 19) to uint8 (slices, H, W, 16)."""
    network = load_network(bundle, device, model="tissue")[0]
    with torch.inference_mode():
        scores = network(torch.from_numpy(inputs).to(device).permute(0, 3, 1, 2))
        return scores.permute(0, 2, 3, 1).softmax(-1).mul_(255).add_(0.5).to(torch.uint8).cpu().numpy()
