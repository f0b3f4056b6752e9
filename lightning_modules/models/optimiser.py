"""AdamW, with Muon for the hidden convolutions. Internal."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9


class AdamWithMuon(torch.optim.AdamW):
    """Hidden convolutions step along their orthogonalised momentum; all else is AdamW's.

    In runs of a few thousand steps it learns much faster than Adam alone. PyTorch's own Muon takes
    only matrices, and a second optimiser would cost Lightning's automatic optimisation.
    """

    def __init__(self, network: nn.Module, muon_rate: float, **adam: Any) -> None:
        convolutions = [layer for layer in network.modules() if isinstance(layer, nn.Conv2d | nn.Conv3d)]
        hidden = [layer.weight for layer in convolutions if layer.out_channels > 3]
        others = [weight for weight in network.parameters() if all(weight is not one for one in hidden)]
        muon: dict[str, Any] = {"params": hidden, "lr": muon_rate, "name": "muon"}
        super().__init__([{"params": others, "name": "adam"}, muon], **adam)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else torch.enable_grad()(closure)()
        group = self.param_groups[1]
        with torch.no_grad():
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                self.state[weight].setdefault("step", torch.zeros(()))  # AdamW looks for it on loading
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                direction = _orthogonalised(weight.grad.lerp(momentum, _MOMENTUM).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction.view(weight.shape), alpha=group["lr"])
                weight.grad = None  # so that AdamW leaves it alone
        super().step()
        return loss


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values pushed near 1, by five Newton-Schulz steps."""
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix
