# VoxelMorph as the baseline of Lewis et al. 2020: the U-Net at 1 mm, a direct displacement, no labels.
# It needs a GPU. The paper gives no number of steps; this one is our choice.
output: runs/voxelmorph_paper
model:
  class_path: lightning_modules.models.voxelmorph.VoxelMorphModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: false
        spacing_mm: 1.0
        encoder: [16, 32, 32, 32]
        decoder: [32, 32, 32, 32]
        head: [32, 16, 16]
        integration_steps: 0
    similarity: lcc
    window_mm: 15.0
    smoothness_weight: 10.0  # the paper has 1. This is our LCC's best: `python -m benchmarks.papers smoothness`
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
  summary: VoxelMorph at its paper's size.
  data: [ixi]
