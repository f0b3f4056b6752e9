"""A B-spline fit on the acquired voxels.

It minimises the squared difference of the tissue probabilities, minus sparse local cross-correlation, plus
penalties on slope and on cells near folding. A last check smooths the field about any cell that still folds.
The inverse is solved for numerically, on a 2 mm grid.
"""
