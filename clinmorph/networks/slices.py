"""What the 2D networks share."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.atlas.labels import TISSUES


class Block(nn.Sequential):
    def __init__(self, inputs: int, outputs: int, layers: int = 2) -> None:
        super().__init__()
        for width in (inputs, *[outputs] * (layers - 1)):
            convolution = nn.Conv2d(width, outputs, 3, padding=1, bias=False)
            self.extend([convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)])

    def forward(self, input: Tensor) -> Tensor:
        if not self.training and input.requires_grad and not torch.jit.is_scripting():
            return self._folded(input)
        for layer in self:
            input = layer(input)
        return input

    @torch.jit.unused
    def _folded(self, input: Tensor) -> Tensor:
        """To learn with fixed statistics. Folded into the weights, they cost no pass over the features."""
        layers: list[Any] = list(self)
        for convolution, norm in zip(layers[::3], layers[1::3], strict=True):
            gain = norm.weight * (norm.running_var + norm.eps).rsqrt()
            weight, bias = (
                convolution.weight * gain[:, None, None, None],
                norm.bias - gain * norm.running_mean,
            )
            input = functional.conv2d(input, weight, bias, padding=1).relu_()
        return input


class Up(nn.Module):
    def __init__(self, coarse: int, fine: int, layers: int) -> None:
        super().__init__()
        self.narrow, self.block = nn.Conv2d(coarse, fine, 1), Block(fine, fine, layers)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        return self.block(fine + functional.interpolate(self.narrow(coarse), scale_factor=2.0))


class WithProbabilities(nn.Module):
    """A network's scores, then its probabilities as uint8 with channels last."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        scores = self.network(image)
        outputs = int(scores.shape[1])
        # The last output is a lesion's, and no rival of the classes, unless there are just the atlas's.
        count = outputs if outputs == len(TISSUES) else outputs - 1
        classes, lesion = (part.permute(0, 2, 3, 1) for part in (scores[:, :count], scores[:, count:]))
        found = [classes.softmax(-1), lesion.sigmoid()] if count else [lesion.sigmoid()]
        return scores, torch.cat([(255 * part + 0.5).to(torch.uint8) for part in found], -1)
