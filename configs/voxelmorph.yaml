# The shipped VoxelMorph bundle: SparseVM's data, size and steps, without the masks.
output: runs/voxelmorph
model:
  class_path: lightning_modules.voxelmorph.VoxelMorphModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: false
        spacing_mm: 2.0
        encoder: [16, 32, 48, 64]
        decoder: [48, 32, 16]
        head: [16]
        convolutions: 2
        normalise: true
        multiscale: true
        integration_steps: 3
    similarity: lcc
    window_mm: 15.0
    window_stride: 2
    smoothness_weight: 1.0
    dice_weight: 1.0
    learning_rate: 0.003
    muon_ratio: 10.0
data:
  class_path: lightning_modules.data.CohortDataModule
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 4, slices: clinical, synthesise: true}
      - {path: ../shared/data/ljubljana, copies: 5, slices: clinical}
    cache: runs/cache
    spacing_mm: 2.0
trainer:
  max_steps: 1800
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 200
card:
  summary: VoxelMorph, the dense baseline, registers a brain MRI scan to clinmorph's atlas in one pass of a light U-Net.
  data: [ixi, ljubljana]
