seed_everything: 0
model:
  class_path: lightning_modules.tissue.TissueModule
  init_args:
    network:
      class_path: clinmorph.networks.tissue.TissueNet
      init_args:
        widths:
        - 16
        - 48
        - 64
        - 96
    learning_rate: 0.001
    warmup_steps: 100
    weight_decay: 0.02
    muon_ratio: 10.0
data:
  class_path: lightning_modules.tissue.SliceDataModule
  init_args:
    cohorts:
    - path: ../shared/data/ixi
      copies: 5
      slices: none
      synthesise: true
    cache: null
    spacing_mm: 2.0
    batch_size: 2
    workers: 0
    held_out: 0.2
    seed: 2
card:
  summary: A 2D U-Net that gives 16 tissue classes on the acquired slices of a FLAIR,
    T1 or T2 scan. clinmorph's default registration matches them to the atlas's.
  data:
  - ixi
  data_notes: 'Its slices are synthesised from the 107 training subjects of IXI and
    their model-made labels: real T1, and painted FLAIR, T2 and random contrasts,
    in any plane, with lesions, swollen ventricles, and with or without the skull.
    It has seen no real FLAIR or T2.'
  limits: Real FLAIR and T2 differ from the painted ones. It misses thin, faint parts
    of the ventricles, and takes a cavum septi pellucidi for ventricle. Its deep nuclei
    are no better than intensity registration's. It needs a good affine start, and
    has seen adults only, with no resection or contrast agent. Its classes are a guide
    for registration, and are not validated as a segmentation.
trainer:
  max_steps: 4000
  precision: bf16-mixed
  val_check_interval: 1000
  gradient_clip_val: 2.0
  accumulate_grad_batches: 1
