# The shipped FlowReg-O bundle: a quarter of the paper's width, on 80 x 96 slices of 2 mm pixels.
output: runs/flowreg_o
model:
  class_path: lightning_modules.flowreg.FlowRegOModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegO
      init_args: {width: 0.25}
    spacing_mm: 2.0
    alpha: 0.45
    smoothness_weight: 0.025
    dice_weight: 1.0
    learning_rate: 0.001
    muon_ratio: 15.0
data:
  class_path: lightning_modules.flowreg_data.AxialSlices
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 4, slices: clinical, synthesise: true}
      - {path: ../shared/data/ljubljana, copies: 5, slices: clinical}
    cache: runs/cache
    spacing_mm: 2.0
    batch_size: 3
    slices: 5
trainer:
  max_steps: 1700
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 425
card:
  summary: FlowReg-O refines an affine alignment of brain MRI to clinmorph's atlas, one axial slice at a time.
  data: [ixi, ljubljana]
