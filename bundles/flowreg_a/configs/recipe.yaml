seed_everything: 0
model:
  class_path: lightning_modules.flowreg.FlowRegAModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegA
      init_args:
        shape:
        - 44
        - 52
        - 44
        width: 0.5
        in_plane_layers: 0
    voxel_mm:
    - 4.0
    - 4.0
    - 4.0
    voxel_stride: 5
    dice_weight: 1.0
    learning_rate: 0.001
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
data:
  class_path: lightning_modules.flowreg_data.RigidVolumes
  init_args:
    cohorts:
    - path: ../shared/data/ixi
      copies: 3
      slices: clinical
      synthesise: true
    - path: ../shared/data/ljubljana
      copies: 5
      slices: clinical
      synthesise: false
    shape:
    - 44
    - 52
    - 44
    voxel_mm:
    - 4.0
    - 4.0
    - 4.0
    cache: null
    spacing_mm: 3.0
    batch_size: 4
    workers: 0
    held_out: 0.2
    seed: 0
card:
  summary: FlowReg-A predicts the affine from a rigidly aligned brain MRI scan to
    clinmorph's atlas.
  data:
  - ixi
  - ljubljana
trainer:
  max_steps: 2000
  precision: bf16-mixed
  val_check_interval: 250
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
