"""Find, load and write MONAI bundles. Importing this loads neither PyTorch nor MONAI."""

from clinmorph.zoo.card import Card
from clinmorph.zoo.catalogue import bundle_method, find_bundle, read_metadata
from clinmorph.zoo.loading import load_network
from clinmorph.zoo.model import Model
from clinmorph.zoo.writing import write_bundle

__all__ = ["Card", "Model", "bundle_method", "find_bundle", "load_network", "read_metadata", "write_bundle"]
