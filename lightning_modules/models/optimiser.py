"""AdamW, with Muon for the hidden convolutions."""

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
        if weights := [weight for weight in group["params"] if weight.grad is not None]:
            self._muon_step(weights, group["lr"], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _muon_step(self, weights: list[Any], rate: float, decay: float) -> None:
        """All layers at once where it can: a GPU spends longer launching small kernels than running them."""
        for weight in weights:
            if not self.state[weight]:  # AdamW looks for `step` on loading
                self.state[weight].update(momentum=torch.zeros_like(weight), step=torch.zeros(()))
        gradients, momenta = [one.grad for one in weights], [self.state[one]["momentum"] for one in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        torch._foreach_lerp_(gradients, momenta, _MOMENTUM)
        torch._foreach_mul_(weights, 1 - rate * decay)
        for shape in dict.fromkeys(weight.shape for weight in weights):
            alike = [weight for weight in weights if weight.shape == shape]
            directions = _orthogonalised(torch.stack([weight.grad for weight in alike]).flatten(2))
            torch._foreach_sub_(alike, list(directions.view(-1, *shape)), alpha=rate)
        for weight in weights:
            weight.grad = None  # so that AdamW leaves it alone


def _orthogonalised(matrices: Tensor) -> Tensor:
    """The matrices with their singular values pushed near 1, by five Newton-Schulz steps."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-9)
    for _ in range(5):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=3.4445)
    return matrices
