# The shipped tissue bundle, which guides --method auto.
include: synthesis.yaml
output: runs/tissue
model:
  class_path: lightning_modules.models.tissue.TissueModule
  init_args:
    network:
      class_path: clinmorph.networks.tissue.TissueNet
      init_args: {widths: [24, 48, 64, 96], whole_scan: true}
    learning_rate: 0.002
    muon_ratio: 7.0
    weight_decay: 0.02
    average_decay: 0.998
    ventricle_weight: 4.0
    agreement_weight: 1.0
data:
  class_path: lightning_modules.data.tissue.SliceDataModule
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 11, held_out_copies: 3, synthesise: true}
      - {path: ../shared/data/head-labels, copies: 28, held_out_copies: 3, label_maps: true}
      - {path: ../shared/data/ljubljana, copies: 8, held_out_copies: 2, visits: true}
    workers: 1
    batch_size: 3
    preparation: null
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandScannerd, keys: other, allow_missing_keys: true}
      - {_target_: RandInterleaved, keys: image, prob: 0.08}
      - {_target_: RandPartialStackd, keys: image, prob: 0.1}
      - {_target_: RandPoseErrord, keys: to_atlas, rotation_degrees: 3.0, scaling: 0.04, shift_mm: 3.0}
      - {_target_: RandPoseErrord, keys: to_atlas, prob: 0.15, rotation_degrees: 5.0, scaling: 0.07, shift_mm: 5.0}
checkpoint_steps: 250
trainer:
  max_steps: 57000
  precision: bf16-mixed
  gradient_clip_val: 2.0
  val_check_interval: 2500
card:
  summary: >-
    A 2D U-Net that gives 16 tissue classes and a lesion class on the acquired slices of a brain MRI scan.
    clinmorph's default registration matches them to the atlas's.
  version: 0.3.0
  data_notes: >-
    Sick heads are synthesised from IXI's training split, with its model-made labels, and from whole-head label
    maps: seven contrasts on thick slices, with tumours, infarcts, cavities, white-matter disease, atrophy and
    enlarged ventricles. The Ljubljana scans, less one patient's, are real and have no labels. They teach it
    that the sequences of one visit agree.
    No scan of the scored data sets was used.
  recipe: >-
    `clinmorph train --config configs/tissue.yaml`. Beside each slice and its two neighbours, the network gets the
    aligned atlas's probabilities, the mirrored hemisphere, and the intensity of the atlas's tissues in the whole
    scan. It is trained with Muon, and the bundle holds a moving average of its weights.
  limits: >-
    Every tumour and infarct that it saw was painted, and so was every contrast but T1, FLAIR and T2. It has seen no
    child, haematoma, shunt or metal. It needs a good affine start. Its classes, the lesion class too, guide a
    registration, and are not validated as a segmentation.
