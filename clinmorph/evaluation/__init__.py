"""The measures, statistics and figures behind `clinmorph evaluate`.

Overlap is taken on the scan's own grid, and where the truth has a `confidence`, only where that is above 0.5.
The 31 structures are the brain stem, the third and fourth ventricles, and on each side the cortex, white
matter, lateral and inferior lateral ventricle, thalamus, caudate, putamen, pallidum, accumbens, hippocampus,
amygdala, ventral diencephalon, cerebellar cortex and cerebellar white matter. With `--to` and `--labels`,
each id is a structure. One that the truth lacks is missing, not 0 or 1. One that only the result lacks has
Dice 0 and no distance, and is counted in `structures_missed`.

FlowReg's measures depart from their paper (Mocanu et al. 2021, section 2.2) in these ways:

- Intensities are scaled so that the 1st percentile is 0 and the 99.5th is 1, and voxels are weighted by
  confidence. Pixelwise agreement is a mean over slices, where the paper's table has a sum.
- Warped masks are cut at 0.5, since the paper's 0.1 swells them.
- Equation 19 has no square and is always zero, so the text is followed. The paper takes that measure of the
  cohort's mean image: the report and `evaluation.json` have that figure too.
- The head angle starts from the long axis of the whole upper head, not of single slices.
- `brain_mutual_information` is added, since the scalp can dominate the other intensity measures.

The deformation is measured over the atlas's brain in view, and `folded_fraction` is that of the worse
direction. A comparison uses the scans that both methods have. Its tests are two-sided, and intervals are
Student's.

In `maps/`, `mean_image_*`, `ventricle_heat_map_*` and `lesion_heat_map_*` are means weighted by confidence,
so a scan counts where it was acquired. `coverage_*` is the sum of the confidences. Where it is 0, they hold
the plain mean of the interpolated values.
"""
