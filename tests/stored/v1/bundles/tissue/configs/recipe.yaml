seed_everything: 0
model:
  class_path: lightning_modules.tissue.TissueModule
  init_args:
    network:
      class_path: clinmorph.networks.tissue.TissueNet
      init_args:
        widths:
        - 4
        - 4
        - 4
        - 4
    learning_rate: 0.002
    warmup_steps: 100
    weight_decay: 0.02
    muon_ratio: 10.0
data:
  class_path: lightning_modules.tissue.SliceDataModule
  init_args:
    cohorts:
    - path: scans
      copies: 1
      slices: none
      synthesise: false
    cache: null
    spacing_mm: 2.0
    batch_size: 2
    workers: 0
    held_out: 0.2
    seed: 0
card:
  summary: A tiny network, for tests.
trainer:
  max_steps: 4
  precision: 32-true
  val_check_interval: 4
  gradient_clip_val: 2.0
  accumulate_grad_batches: 1
