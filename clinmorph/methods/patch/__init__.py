"""Patch-based discrete registration (Dalca et al. 2016).

Nodes on a control grid each choose a shift of up to two voxels along each axis. The energy is the sum of the
nodes' costs, plus lambda times the distances between neighbours' total displacements. A node's cost is the
distance between patches, weighted by both confidence masks. Each mask has a floor of 0.001, so a patch with
no acquired voxel falls back to the unweighted distance.

Each node keeps its cheapest shifts, and only the nodes whose costs vary most are kept: the others follow
their neighbours. Loopy belief propagation solves three rounds a scale, whose shifts are interpolated linearly
and composed. The inverse is solved for numerically.

`presets` has the settings. The paper gives neither the number of scales nor that of sweeps, so those are
ours. `clinmorph.solvers.pair` describes the images that it starts from.
"""
