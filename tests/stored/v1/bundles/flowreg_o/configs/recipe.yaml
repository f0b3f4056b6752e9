seed_everything: 0
model:
  class_path: lightning_modules.flowreg.FlowRegOModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegO
      init_args:
        width: 0.004
    spacing_mm: 8.0
    side: null
    alpha: 0.45
    photometric_weight: 1.0
    correlation_weight: 1.0
    smoothness_weight: 0.025
    dice_weight: 1.0
    learning_rate: 0.001
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
    muon_ratio: 15.0
data:
  class_path: lightning_modules.flowreg_data.AxialSlices
  init_args:
    cohorts:
    - path: scans
      copies: 1
      slices: none
      synthesise: false
    slices: 5
    cache: null
    spacing_mm: 8.0
    batch_size: 3
    workers: 0
    held_out: 0.2
    seed: 0
card:
  summary: A tiny network, for tests.
trainer:
  max_steps: 4
  precision: 32-true
  val_check_interval: 4
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
