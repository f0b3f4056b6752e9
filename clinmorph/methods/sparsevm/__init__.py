"""SparseVM, and VoxelMorph, its dense baseline.

The scan is the fixed image, and the atlas is warped onto it. SparseVM also gives the network both confidence
masks, and counts only acquired voxels in its loss. Both compare images only in and just around the atlas's
brain, and scale intensities by statistics from there, so whole-head and skull-stripped scans mix.

The `*_paper` recipes train VoxelMorph's U-Net at 1 mm to give a displacement, by Adam on similarity and
smoothness. The shipped networks depart from that:

- They work at 2 mm, and give a velocity at 4 mm, which is integrated (`integration_steps`).
- The U-Net is normalised, takes a field from every level, and makes a second pass over the warped atlas.
- The loss adds Dice on labelled scans, and the distance from a teacher's registration. In a fine-tuning,
  `--model.ventricle_weight` makes the ventricles count 24 times, as they would otherwise stay smaller than
  the teacher's.
- They are trained by Muon and AdamW with a cosine decay, and the bundle holds a moving average of the
  weights.

`--model.similarity mse` trains on a squared error. That assumes the atlas's contrast, which is T1, and its
brightness, which `gain_window_mm` matches locally. `clinmorph.losses` has the losses, whose windows, such as
`--model.window_mm`, are in millimetres.
"""
