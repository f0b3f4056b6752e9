seed_everything: 0
model:
  class_path: lightning_modules.flowreg.FlowRegAModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegA
      init_args:
        shape:
        - 22
        - 26
        - 22
        width: 0.01
        in_plane_layers: 0
    voxel_mm:
    - 8.0
    - 8.0
    - 8.0
    voxel_stride: 5
    dice_weight: 1.0
    learning_rate: 0.001
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
    muon_ratio: 0.0
data:
  class_path: lightning_modules.flowreg_data.RigidVolumes
  init_args:
    cohorts:
    - path: scans
      copies: 1
      slices: none
      synthesise: false
    shape:
    - 22
    - 26
    - 22
    voxel_mm:
    - 8.0
    - 8.0
    - 8.0
    cache: null
    spacing_mm: 3.0
    batch_size: 4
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
