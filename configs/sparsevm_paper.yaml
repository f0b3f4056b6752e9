# SparseVM as Lewis et al. 2020 describe it: VoxelMorph's U-Net at 1 mm, a direct displacement, no labels.
# It needs a GPU. The paper gives no number of steps; this one is our choice.
output: runs/sparsevm_paper
model:
  class_path: lightning_modules.models.voxelmorph.SparseVMModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: true
        spacing_mm: 1.0
        encoder: [16, 32, 32, 32]
        decoder: [32, 32, 32, 32]
        head: [32, 16, 16]
        integration_steps: 0
    similarity: slcc
    window_mm: 15.0
    smoothness_weight: 1.5  # the paper's. Our SLCC is about as good from 1 to 10
    learning_rate: 0.0005
    adam_eps: 0.00005
    warmup_steps: 0
    final_rate: 1.0
data:
  class_path: lightning_modules.data.CohortDataModule
  init_args:
    cohorts:
      - {path: data:ixi, copies: 7, slices: paper}
    cache: runs/cache
    spacing_mm: 1.0
checkpoint_steps: 1000
trainer:
  max_steps: 150000
  val_check_interval: 1000
card:
  summary: SparseVM at its paper's size.
  data: [ixi]
