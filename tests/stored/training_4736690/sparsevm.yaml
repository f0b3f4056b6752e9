seed_everything: 0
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
    similarity_weight: 1.0
    smoothness_weight: 1.0
    dice_weight: 1.0
    dice_points: 500
    learning_rate: 0.003
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
    muon_ratio: 10.0
data:
  class_path: lightning_modules.data.CohortDataModule
  init_args:
    cohorts:
    - path: scans
      copies: 1
      slices: none
      synthesise: false
    cache: null
    spacing_mm: 8.0
    batch_size: 1
    workers: 0
    held_out: 0.2
    seed: 0
    painting:
    - _target_: data_prep.patients.RandContrastd
      keys: image
      flair: 0.5
      t2: 0.25
      lesions: 0.4
    - _target_: RandInfarctd
      keys: image
      shapes: ../shared/data/stroke/shapes
    preparation: []
card:
  summary: A tiny network, for tests.
trainer:
  max_steps: 4
  precision: 32-true
  val_check_interval: 4
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
