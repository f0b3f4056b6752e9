"""FlowReg's two networks (Mocanu et al. 2021, tables 1 and 2). Channel 0 is fixed and channel 1 is moving."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

# (filters, kernel size) of FlowReg-A's convolutions.
_AFFINE_LAYERS = ((16, 7), (32, 5), (64, 3), (128, 3), (256, 3), (512, 3))
# (filters, kernel sizes) of FlowReg-O's encoder, one entry a halving. Only the first convolution strides.
_ENCODER_STAGES = ((64, (7,)), (128, (5,)), (256, (5, 3)), (512, (3, 3)), (512, (3, 3)), (1024, (3, 3)))
_DECODER_FILTERS = (512, 256, 128, 64, 32, 16)
_LEAK = 0.1
# Adam moves every weight about equally, which would throw a wide, linear last layer far off in one step.
_AFFINE_OUTPUT_GAIN = 0.05


class FlowRegA(nn.Module):
    """Regress an affine from a pair of volumes: (N, 2, *shape) to (N, 12), a 3x4 matrix less the identity.

    Args:
        shape: the volumes' shape, which the dense layer ties the network to.
        width: multiplies the number of filters.
        in_plane_layers: how many of the first layers keep every slice, as suits thick ones.
    """

    def __init__(
        self, shape: Sequence[int] = (256, 256, 55), width: float = 1.0, in_plane_layers: int = 2
    ) -> None:
        super().__init__()
        if len(shape) != 3 or min(shape) < 1:
            raise ValueError(f"FlowReg-A takes volumes, not shape {list(shape)}.")
        self.shape, self.width, self.in_plane_layers = list(shape), width, in_plane_layers
        self.gain = _AFFINE_OUTPUT_GAIN
        layers: list[nn.Module] = []
        channels, sides = 2, list(shape)
        for index, (filters, size) in enumerate(_AFFINE_LAYERS):
            stride = (2, 2, 1 if index < in_plane_layers else 2)
            convolution = nn.Conv3d(channels, _narrowed(filters, width), size, stride, size // 2)
            layers += [_initialised(convolution), nn.ReLU(inplace=True)]
            channels = convolution.out_channels
            sides = [-(-side // step) for side, step in zip(sides, stride, strict=True)]
        self.encoder = nn.Sequential(*layers)
        self.dense = nn.Linear(channels * sides[0] * sides[1] * sides[2], 12)
        nn.init.zeros_(self.dense.weight)
        nn.init.zeros_(self.dense.bias)

    def forward(self, pair: Tensor) -> Tensor:
        features = self.encoder(_centred(pair).contiguous(memory_format=torch.channels_last_3d))
        return self.gain * self.dense(features.flatten(1)).float()


class FlowRegO(nn.Module):
    """FlowNet-S on pairs of slices: (N, 2, H, W) to the flow (N, 2, H, W), in pixels along H and W.

    The moving slice sampled at `pixel + flow` matches the fixed one. Any H and W will do.

    Args:
        width: multiplies the number of filters.
    """

    def __init__(self, width: float = 1.0) -> None:
        super().__init__()
        self.width = width
        self.encoder = nn.ModuleList()
        channels = [2]
        for filters, sizes in _ENCODER_STAGES:
            inputs, outputs = channels[-1], _narrowed(filters, width)
            layers: list[nn.Module] = []
            for index, size in enumerate(sizes):
                convolution = nn.Conv2d(
                    outputs if index else inputs, outputs, size, 1 if index else 2, size // 2
                )
                layers += [_initialised(convolution), nn.LeakyReLU(_LEAK, inplace=True)]
            self.encoder.append(nn.Sequential(*layers))
            channels.append(outputs)
        inputs = channels.pop()
        self.coarsest_flow = _FlowLayer(inputs)
        self.decoder = nn.ModuleList()
        for filters, skipped in zip(_DECODER_FILTERS, reversed(channels), strict=True):
            stage = _DecoderStage(inputs, _narrowed(filters, width), skipped)
            self.decoder.append(stage)
            inputs = stage.flow.convolution.in_channels

    def forward(self, pair: Tensor) -> Tensor:
        return self.flows(pair)[-1]

    def flows(self, pair: Tensor) -> list[Tensor]:
        """The seven flows from the coarsest to the finest, each in its own level's pixels."""
        skips = [_centred(pair).contiguous(memory_format=torch.channels_last)]
        for stage in self.encoder:
            skips.append(stage(skips[-1]))
        features = skips.pop()
        flows = [self.coarsest_flow(features)]
        for stage in self.decoder:
            features, flow = stage(features, flows[-1], skips.pop())
            flows.append(flow)
        return [flow / 2.0 ** (len(flows) - 1 - level) for level, flow in enumerate(flows)]


class _DecoderStage(nn.Module):
    """Enlarge the features and the flow, join them to the encoder's, and predict the next flow.

    The prediction is added to the coarser flow, enlarged linearly in float32. So every level starts
    from the one before it, and a short training already gives smooth flows. They are in the finest pixels.
    """

    def __init__(self, inputs: int, filters: int, skipped: int) -> None:
        super().__init__()
        self.up_features = nn.ConvTranspose2d(inputs, filters, 4, 2, 1)
        nn.init.normal_(self.up_features.weight, std=(2 / (4 * inputs)) ** 0.5)  # 4 of 16 taps reach a pixel
        self.up_flow = nn.ConvTranspose2d(2, 2, 4, 2, 1)
        self.flow = _FlowLayer(skipped + filters + 2)
        self.leak = _LEAK

    def forward(self, features: Tensor, flow: Tensor, skip: Tensor) -> tuple[Tensor, Tensor]:
        height, width = skip.shape[2], skip.shape[3]
        larger = functional.leaky_relu(self.up_features(features), self.leak)[:, :, :height, :width]
        features = torch.cat(
            [skip.to(larger.dtype), larger, self.up_flow(flow)[:, :, :height, :width]], dim=1
        )
        coarse = functional.interpolate(flow, scale_factor=2.0, mode="bilinear")[:, :, :height, :width]
        return features, coarse + self.flow(features)


class _FlowLayer(nn.Module):
    """A flow that starts near zero, and learns at one pace however many channels feed it."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, 2, 3, padding=1)
        self.gain = 2 / inputs**0.5
        assert self.convolution.bias is not None
        nn.init.normal_(self.convolution.weight, std=1e-3)
        nn.init.zeros_(self.convolution.bias)

    def forward(self, features: Tensor) -> Tensor:
        return self.gain * self.convolution(features).float()


def warp_slices(slices: Tensor, flow: Tensor) -> Tensor:
    """`slices` (N, C, H, W) at `pixel + flow`, interpolated linearly, with the edge held."""
    height, width = flow.shape[2:]
    rows = torch.arange(height, device=flow.device)[:, None] + flow[:, 0]
    columns = torch.arange(width, device=flow.device) + flow[:, 1]
    unit = torch.stack([(2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1], dim=-1)
    return functional.grid_sample(slices.to(unit.dtype), unit, padding_mode="border", align_corners=False)


def _centred(pair: Tensor) -> Tensor:
    return 4 * pair - 2


def _narrowed(filters: int, width: float) -> int:
    if not 0 < width <= 4:
        raise ValueError(f"The width multiplier is above 0 and at most 4, not {width}.")
    return max(4, round(filters * width))


def _initialised(convolution: nn.Conv2d | nn.Conv3d) -> nn.Module:
    assert convolution.bias is not None
    nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
    nn.init.zeros_(convolution.bias)
    return convolution
