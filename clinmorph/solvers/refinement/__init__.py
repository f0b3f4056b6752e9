"""A B-spline fit on the acquired voxels."""
