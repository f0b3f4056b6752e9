"""The affine step that starts every method."""
