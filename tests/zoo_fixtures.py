"""A small bundle for the zoo's tests."""

import json

import torch

from clinmorph.networks.flowreg import FlowRegO
from clinmorph.zoo import Card, write_bundle


def write_tiny_bundle(folder, seed=0):
    """Return the network that was written."""
    torch.manual_seed(seed)
    network = FlowRegO(width=0.01)
    card = Card("A test bundle with random weights.", data=("ixi",))
    write_bundle(
        folder, network, model="flowreg_o", input_shape=(2, 16, 16), recipe={"seed": seed}, card=card
    )
    return network


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))
