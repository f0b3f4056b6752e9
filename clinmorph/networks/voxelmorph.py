"""The U-Net of VoxelMorph (Balakrishnan et al. 2019) and of SparseVM (Lewis et al. 2020)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from clinmorph.networks.warp import integrate, resize, warp


class VoxelMorph(nn.Module):
    """Stacked images (batch, channels, *space) to a displacement in millimetres (batch, 3, *space).

    The channels are fixed and moving, then their two masks if `masks` is set. The displacement takes
    points of the fixed image to the moving one. The defaults are the papers' network.

    Args:
        masks: take the confidence masks as inputs, as SparseVM does.
        spacing_mm: the voxel size that the network works at.
        encoder: channels of each level. Each halves the resolution.
        decoder: channels before each doubling. With fewer than `encoder`, the field is predicted at a
            lower resolution and interpolated.
        head: channels of the last convolutions.
        convolutions: convolutions a level, below half resolution.
        normalise: standardise the inputs and each channel, and damp the field. It allows a higher rate.
        multiscale: every decoder level adds to the field, so that large displacements are learnt early.
        integration_steps: 0 predicts the displacement directly. More predict a velocity and integrate
            it, which gives a diffeomorphism.
        second_pass: channels of a few more convolutions, which see the moving image as the U-Net's field
            has warped it, and correct that field. They need a decoder one level shorter than the encoder.
    """

    def __init__(
        self,
        masks: bool = False,
        spacing_mm: float = 1.0,
        encoder: Sequence[int] = (16, 32, 32, 32),
        decoder: Sequence[int] = (32, 32, 32, 32),
        head: Sequence[int] = (32, 16, 16),
        convolutions: int = 1,
        normalise: bool = False,
        multiscale: bool = False,
        integration_steps: int = 0,
        second_pass: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if not (0 < len(decoder) <= len(encoder) and head and convolutions > 0 and spacing_mm > 0):
            raise ValueError(
                f"VoxelMorph needs a head, a positive spacing, and 1 to {len(encoder)} decoder levels."
            )
        if second_pass and len(decoder) != len(encoder) - 1:
            raise ValueError(f"A second pass needs {len(encoder) - 1} decoder levels, not {len(decoder)}.")
        self.masks, self.spacing_mm = masks, float(spacing_mm)
        self.encoder, self.decoder, self.head = list(encoder), list(decoder), list(head)
        self.convolutions, self.normalise = convolutions, normalise
        self.multiscale, self.integration_steps = multiscale, integration_steps
        self.field_spacing_mm = self.spacing_mm * 2 ** (len(encoder) - len(decoder))

        widths = [4 if masks else 2, *encoder]
        self.down = nn.ModuleList(
            _block([widths[level], *[width] * (convolutions if level else 1)], normalise, stride=2)
            for level, width in enumerate(encoder)
        )
        self.up = nn.ModuleList()
        channels = widths.pop()
        for width in decoder:
            self.up.append(_DecoderLevel([channels, *[width] * convolutions], normalise, multiscale))
            channels = width + widths.pop()
        self.last = _block([channels, *head], normalise)
        self.flow = _flow_layer(head[-1], kernel=3)
        self.second_pass = list(second_pass)
        self.second = (
            _SecondPass(4 if masks else 2, head[-1], second_pass, normalise) if second_pass else None
        )

    def forward(self, image: Tensor) -> Tensor:
        return self.displacement_mm(self.flow_mm(image), list(image.shape[2:]))

    def flow_mm(self, image: Tensor) -> Tensor:
        """The field as predicted, every `field_spacing_mm`: a velocity if it is to be integrated."""
        if self.normalise:  # the masks' stripes would otherwise drown the images' contrast
            is_image = torch.arange(image.shape[1], device=image.device) < 2
            image = (image - 0.5) * (0.5 + 3.5 * is_image)[:, None, None, None]
        features = [image.contiguous(memory_format=torch.channels_last_3d)]
        for block in self.down:
            features.append(block(features[-1]))
        x = features.pop()
        flow = torch.zeros([x.shape[0], 3, 1, 1, 1], device=x.device)
        for level in self.up:
            x, coarse_flow = level(x)
            if coarse_flow is not None:
                flow = 2 * resize(flow, list(x.shape[2:])).float() + coarse_flow
            skip = features.pop()
            x = torch.cat([functional.interpolate(x, size=skip.shape[2:]).to(skip.dtype), skip], 1)
        x, damping = self.last(x), 0.2 if self.normalise else 1.0
        fine_flow = self.flow(x).float().contiguous() * damping
        if self.multiscale:
            fine_flow = fine_flow + 2 * resize(flow, list(x.shape[2:])).float()
        if self.second is not None:
            # No gradient passes through the warp: it would cost as much as the convolutions.
            field = self.displacement_mm(fine_flow.detach() * self.spacing_mm, list(image.shape[2:]))
            warped = warp(image[:, 1:2], field / self.spacing_mm).to(image.dtype)
            fine_flow = fine_flow + damping * self.second(
                torch.cat([image[:, :1], warped, image[:, 2:]], 1), x
            )
        return fine_flow * self.spacing_mm

    def displacement_mm(self, flow_mm: Tensor, shape: list[int]) -> Tensor:
        """Integrate a field from `flow_mm` and bring it to the images' shape."""
        field = integrate(flow_mm / self.field_spacing_mm, self.integration_steps)
        return resize(field * self.field_spacing_mm, shape).float()


class _SecondPass(nn.Module):
    def __init__(self, inputs: int, features: int, widths: Sequence[int], normalise: bool) -> None:
        super().__init__()
        self.first = _block([inputs, features], normalise, stride=2)
        self.last = _block([features, *widths], normalise)
        self.flow = _flow_layer(widths[-1], kernel=3)

    def forward(self, image: Tensor, features: Tensor) -> Tensor:
        x = self.first(image.contiguous(memory_format=torch.channels_last_3d)) + features
        return self.flow(self.last(x)).float().contiguous()


class _DecoderLevel(nn.Module):
    def __init__(self, channels: Sequence[int], normalise: bool, predicts: bool) -> None:
        super().__init__()
        self.block = _block(channels, normalise)
        self.flow = _flow_layer(channels[-1], kernel=1) if predicts else None

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        x = self.block(x)
        if self.flow is None:
            return x, None
        # Damped: each doubling on the way up doubles it too.
        return x, 0.1 * self.flow(x).float().contiguous()


class _InstanceNorm(nn.GroupNorm):
    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        if self.training and x.shape[0] == 1 and x.numel() > x.shape[1]:
            # The same for one sample. With channels last, the group norm's gradient is a third of a CPU step.
            return functional.batch_norm(x, None, None, self.weight, self.bias, True, 0.0, self.eps)
        return functional.group_norm(x, self.num_groups, self.weight, self.bias, self.eps)


def _block(channels: Sequence[int], normalise: bool, stride: int = 1) -> nn.Sequential:
    layers: list[nn.Module] = []
    for n, width in enumerate(channels[1:]):
        layers.append(nn.Conv3d(channels[n], width, 3, stride if n == 0 else 1, padding=1))
        if normalise:
            layers.append(_InstanceNorm(width))
        layers.append(nn.LeakyReLU(0.2, inplace=True))
    return nn.Sequential(*layers)


def _flow_layer(channels: int, kernel: int) -> nn.Conv3d:
    """A convolution whose field starts near zero, so that training starts from the affine alignment."""
    layer = nn.Conv3d(channels, 3, kernel, padding=kernel // 2)
    nn.init.normal_(layer.weight, std=1e-5)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer
