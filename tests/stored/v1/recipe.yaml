output: bundles/sparsevm
model:
  class_path: lightning_modules.voxelmorph.SparseVMModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: true
        spacing_mm: 8.0
        encoder:
        - 4
        - 4
        decoder:
        - 4
        head:
        - 4
        convolutions: 1
        normalise: true
        multiscale: true
        integration_steps: 3
    similarity: slcc
    window_mm: 15.0
    window_stride: 2
    smoothness_weight: 1.0
    dice_weight: 1.0
    learning_rate: 0.003
    muon_ratio: 10.0
    dice_points: 500
data:
  class_path: lightning_modules.data.CohortDataModule
  init_args:
    cohorts:
    - path: scans
      copies: 1
    cache: cache
    spacing_mm: 8.0
trainer:
  max_steps: 4
  precision: 32-true
  gradient_clip_val: 1.0
  val_check_interval: 4
card:
  summary: A tiny network, for tests.
