# The shipped SparseVM bundle. For SMSE, add --config configs/sparsevm_smse.yaml.
include: synthesis.yaml
output: runs/sparsevm
model:
  class_path: lightning_modules.models.voxelmorph.SparseVMModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: true
        spacing_mm: 2.0
        encoder: [16, 32, 48, 64]
        decoder: [48, 32, 16]
        head: [16]
        convolutions: 2
        normalise: true
        multiscale: true
        integration_steps: 3
        second_pass: [16, 16]
    similarity: slcc
    window_mm: 15.0
    window_stride: 2
    smoothness_weight: 1.0
    dice_weight: 1.0
    teacher_weight: 0.15
    learning_rate: 0.003
    muon_ratio: 7.0
    weight_decay: 0.01
    average_decay: 0.995
data:
  class_path: lightning_modules.data.CohortDataModule
  init_args:
    spacing_mm: 2.0
trainer:
  max_steps: 21000
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 1000
card:
  summary: >-
    SparseVM registers a thick-slice brain MRI scan to clinmorph's atlas in one pass of a light U-Net.
  version: 0.3.1
  recipe: |
    `clinmorph train --config configs/sparsevm.yaml`. The loss is SLCC over 15 mm and smoothness. The VoxelMorph bundle
    has the same data, size, steps and additions. It is one feed-forward pass, as in the paper, with these additions:

    - It works at 2 mm, predicts a velocity every 4 mm, and integrates it.
    - Every level of the U-Net adds to the field, and two more layers see the warped atlas and correct it.
    - The loss has VoxelMorph's auxiliary Dice term, and the distance from a teacher's field: a slow registration on a
      synthetic head's true labels, or the default method's on a real scan.
    - It is trained with Muon, and the bundle holds a moving average of its weights.
  limits: >-
    It knows only the shipped atlas and needs a good affine start. Its field is too coarse for cortical folds and
    temporal horns. Every tumour and infarct that it saw was painted. It has seen no child, haematoma, shunt or metal.
