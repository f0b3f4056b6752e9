# FlowReg-A at the size and with the loss and optimiser of Mocanu et al. 2021. For a GPU.
output: runs/flowreg_a_paper
model:
  class_path: lightning_modules.models.flowreg.FlowRegAModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegA
      init_args: {shape: [256, 256, 55], width: 1.0, in_plane_layers: 2}
    voxel_mm: [0.9, 0.9, 3.0]
    dice_weight: 0.0
    learning_rate: 0.0001
    warmup_steps: 0
    final_rate: 1.0
data:
  class_path: lightning_modules.data.flowreg.RigidVolumes
  init_args:
    cohorts:
      - {path: data:ixi, copies: 4, slices: clinical, synthesise: true}
      - {path: data:ljubljana, copies: 5, slices: clinical}
    cache: runs/cache
    shape: [256, 256, 55]
    voxel_mm: [0.9, 0.9, 3.0]
    spacing_mm: 1.0
    batch_size: 4
trainer:
  max_steps: 100000  # about the paper's 100 epochs
  val_check_interval: 1000
card:
  summary: FlowReg-A at its published size.
  data: [ixi, ljubljana]
