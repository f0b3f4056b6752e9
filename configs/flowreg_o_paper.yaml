# FlowReg-O at the size and with the losses and optimiser of Mocanu et al. 2021. For a GPU.
# It trains on the output of the shipped FlowReg-A.
output: runs/flowreg_o_paper
model:
  class_path: lightning_modules.models.flowreg.FlowRegOModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegO
      init_args: {width: 1.0}
    spacing_mm: 1.0
    side: 256
    alpha: 0.2
    photometric_weight: 1.0
    correlation_weight: 1.0
    smoothness_weight: 0.08  # the authors' 0.5: their code sums the term otherwise
    dice_weight: 0.0
    learning_rate: 0.0001
    warmup_steps: 0
    final_rate: 1.0
data:
  class_path: lightning_modules.data.flowreg.AxialSlices
  init_args:
    cohorts:
      - {path: data:ixi, copies: 4, slices: clinical, synthesise: true}
      - {path: data:ljubljana, copies: 5, slices: clinical}
    cache: runs/cache
    spacing_mm: 1.0
    batch_size: 8
    slices: 8
trainer:
  max_steps: 32000  # about the paper's 10 epochs
  val_check_interval: 1000
card:
  summary: FlowReg-O at its published size.
  data: [ixi, ljubljana]
