"""Optimisers that align one scan, with their compiled kernels. Internal."""
