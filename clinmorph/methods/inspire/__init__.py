"""INSPIRE (Öfverstedt, Lindblad and Sladoje): symmetric B-splines under alpha-AMD.

Two cubic B-splines, one each way, descend with momentum on the symmetric alpha-AMD distance, plus lambda
times their inverse inconsistency. The distance is estimated from seven alpha-cuts a point. `to_scan.nii.gz`
and `to_atlas.nii.gz` are the two splines, so they invert each other closely but not exactly. `presets` has
the settings, and `clinmorph.solvers.pair` describes the images that it starts from.

It departs from the paper in these ways:

- A point's weight is multiplied by the other image's confidence where it lands, not by a crisp mask.
- The consistency term counts at every sampled point, whatever its weight. Its part in the gradient's scaling
  grows with the step, so that it cannot overshoot where no intensity holds the splines.
- The tree's leaves are blocks of 64 voxels, and the cuts are searched one by one. Both are exact.
- The quasi-random points are stratified along one axis, and edges are drawn from a table of quantiles.
- On small images a step is at most half the control points' spacing, and at least 256 points are drawn.
"""
