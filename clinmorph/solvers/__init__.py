"""What methods share: the affine step, the refinement, splines and vector lanes."""
