# The training data of the shipped recipes, which include this file. A list of theirs replaces one here.
data:
  init_args:
    cohorts:
      - {path: data:ixi, copies: 11, held_out_copies: 3, synthesise: true}
      - {path: data:head-labels, copies: 28, held_out_copies: 3, label_maps: true}
      - {path: data:ljubljana, copies: 16}
    cache: runs/cache
    anatomy:
      - {_target_: AddTeacherd, keys: image}
      - {_target_: SplitTissuesd, keys: image}
      - {_target_: RandAtrophyd, keys: image, prob: 0.3}
      - {_target_: RandAnatomyd, keys: image, prob: 1.0, enlarged: 0.4, swelling_mm: 20.0, largest_ml: 150.0, narrowed: 0.2}
      - {_target_: RandTumourd, keys: image, prob: 0.33}
      - {_target_: RandSlabsd, keys: image, spacing_mm: [3.5, 8.0]}
    painting:
      - _target_: RandContrastd
        keys: image
        contrasts: {flair: 38, t1: 27, t1c: 8, t2: 15, pd: 3, dwi: 5, adc: 4}
      - {_target_: RandWhiteMatterLesionsd, keys: image, prob: 0.55}
      - {_target_: RandInfarctd, keys: image, prob: 0.17, shapes: data:stroke/shapes}
      - {_target_: RandCavityd, keys: image, prob: 0.05}
      - {_target_: RandSkullStripd, keys: image, prob: 0.35}
    preparation:
      - {_target_: AddTeacherd, keys: image, add_labels: true}
      - {_target_: RandSparseSlicesd, keys: image, spacing_mm: [3.5, 8.0], thickness: [0.25, 1.0]}
      - {_target_: RandArtefactsd, keys: image}
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandInterleaved, keys: image, prob: 0.05}
      - {_target_: RandPartialStackd, keys: image, prob: 0.07}
      - {_target_: RandPoseErrord, keys: to_atlas}
      - {_target_: ConfidenceMaskd, keys: image, affine_key: to_atlas, spacing_mm: "@spacing_mm"}
card:
  data: [ixi, head-labels, stroke-shapes, ljubljana]
  data_notes: >-
    Sick heads are synthesised from IXI's training split, with its model-made labels, and from whole-head label
    maps: seven contrasts on thick slices, with tumours, infarcts, cavities, white-matter disease, atrophy and
    enlarged ventricles. The Ljubljana scans, less one patient's, are real and have no labels. The default
    method's result on each stands in for them.
    No scan of the scored data sets was used.
