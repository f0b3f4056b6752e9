# The shipped tissue bundle, which guides --method auto.
output: runs/tissue
model:
  class_path: lightning_modules.tissue.TissueModule
  init_args:
    network:
      class_path: clinmorph.networks.tissue.TissueNet
      init_args:
        widths: [16, 48, 64, 96]
    learning_rate: 0.002
    muon_ratio: 10.0
data:
  class_path: lightning_modules.tissue.SliceDataModule
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 5, synthesise: true}
    cache: runs/cache
    batch_size: 2
trainer:
  max_steps: 15000
  precision: bf16-mixed
  gradient_clip_val: 2.0
  val_check_interval: 1000
card:
  summary: >-
    A 2D U-Net that gives 16 tissue classes on the acquired slices of a FLAIR, T1 or T2 scan. clinmorph's
    default registration matches them to the atlas's.
  data: [ixi]
