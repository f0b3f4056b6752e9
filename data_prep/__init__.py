"""MONAI transforms and cohort preparation for training.

A recipe's `data` has up to four lists of transforms. For synthesised heads, `anatomy` runs once for each
cached copy, and `painting` at every step. For other scans, `preparation` runs once a copy. `transforms`
finish every sample at every step. The cache holds each slab's shares of the tissues, so a contrast is a
weighted sum with true partial volumes. It is named by content and settings, so recipes share it. Held-out
heads are painted the same every time. `data_prep.training.cohort.Cohort` describes a cohort's keys.

A step's `_target_` is a bare name, ours or MONAI's, or any class path, and `"@spacing_mm"` stands for the
data's `spacing_mm`. A recipe inside a bundle may name only our transforms and MONAI's intensity, spatial,
crop and smooth-field ones: none that reads, writes or calls anything. Ours are these, each with a docstring
of its own:

- `data_prep.patients` makes a sick head. SplitTissuesd comes first. RandAtrophyd, RandAnatomyd,
  RandHydrocephalusd and RandTumourd deform it, and RandSlabsd or RandCranialSlabsd cuts it into thick slices.
  RandContrastd, RandWhiteMatterLesionsd, RandInfarctd, RandCavityd and RandSkullStripd paint those.
  AddTeacherd adds a slow registration for a network to learn.
- `data_prep.artefacts` has RandScannerd, which is quick, RandArtefactsd, which is TorchIO's, and
  RandInterleaved.
- `data_prep.slices` has RandSparseSlicesd, RandPartialStackd, RandPoseErrord and ConfidenceMaskd.

They are dictionary transforms on MetaTensors, seeded by `set_random_state`, and keep the file name and the
history for `SaveImaged`. `Invertd` undoes RandSparseSlicesd, RandPartialStackd and ConfidenceMaskd, but no
deformation, and not RandSlabsd.
"""
