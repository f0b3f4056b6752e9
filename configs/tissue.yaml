# The shipped tissue bundle, which guides --method auto.
output: runs/tissue
model:
  class_path: lightning_modules.tissue.TissueModule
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
  class_path: lightning_modules.tissue.SliceDataModule
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 11, held_out_copies: 3, synthesise: true}
      - {path: ../shared/data/head-labels, copies: 28, held_out_copies: 3, label_maps: true}
      - {path: ../shared/data/ljubljana, copies: 8, held_out_copies: 2, visits: true}
    cache: runs/cache
    batch_size: 3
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
        lesions: 0.0
        contrasts: {flair: 38, t1: 27, t1c: 8, t2: 15, pd: 3, dwi: 5, adc: 4}
      - {_target_: RandWhiteMatterLesionsd, keys: image, prob: 0.55}
      - {_target_: RandInfarctd, keys: image, prob: 0.17, shapes: ../shared/data/stroke/shapes}
      - {_target_: RandCavityd, keys: image, prob: 0.05}
      - {_target_: RandSkullStripd, keys: image, prob: 0.35}
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandScannerd, keys: other, allow_missing_keys: true}
      - {_target_: RandInterleaved, keys: image, prob: 0.08}
      - {_target_: RandPartialStackd, keys: image, prob: 0.1}
      - {_target_: RandPoseErrord, keys: to_atlas, rotation_degrees: 3.0, scaling: 0.04, shift_mm: 3.0}
      - {_target_: RandPoseErrord, keys: to_atlas, prob: 0.15, rotation_degrees: 5.0, scaling: 0.07, shift_mm: 5.0}
checkpoint_steps: 250
trainer:
  max_steps: 32000
  precision: bf16-mixed
  gradient_clip_val: 2.0
  val_check_interval: 1500
card:
  summary: >-
    A 2D U-Net that gives 16 tissue classes on the acquired slices of a FLAIR, T1 or T2 scan. clinmorph's
    default registration matches them to the atlas's.
  data: [ixi]
  data_notes: >-
    Its slices are synthesised from the 107 training subjects of IXI and their model-made labels: real T1,
    and painted FLAIR, T2 and random contrasts, in any plane, with lesions, swollen ventricles, and with or
    without the skull. It has seen no real FLAIR or T2.
  limits: >-
    Real FLAIR and T2 differ from the painted ones. It misses thin, faint parts of the ventricles, and takes
    a cavum septi pellucidi for ventricle. Its deep nuclei are no better than intensity registration's. It
    needs a good affine start, and has seen adults only, with no resection or contrast agent. Its classes
    are a guide for registration, and are not validated as a segmentation.
