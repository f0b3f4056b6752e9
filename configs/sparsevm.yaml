# The shipped SparseVM bundle. For SMSE, add --config configs/sparsevm_smse.yaml.
output: runs/sparsevm
model:
  class_path: lightning_modules.voxelmorph.SparseVMModule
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
    similarity: slcc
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
  summary: SparseVM registers a thick-slice brain MRI scan to clinmorph's atlas in one pass of a light U-Net.
  data: [ixi, ljubljana]
  data_notes: >-
    The training split of IXI gives four simulated scans a subject: T1, FLAIR-like or T2-like, with thick
    slices and artefacts, and in some lesions, enlarged ventricles or no skull. The Ljubljana scans, less
    one patient's, give five each and have no labels.
  recipe: >-
    `clinmorph train --config configs/sparsevm.yaml`. The loss is SLCC over 15 mm, smoothness, and
    VoxelMorph's auxiliary Dice term on the model-labelled IXI labels. The VoxelMorph bundle has the same data,
    size, steps and Dice term. Unlike the paper's, the network works at 2 mm, predicts a velocity every 4 mm
    and integrates it, and is trained with Muon.
  limits: >-
    It knows only the shipped atlas and needs a good affine start. Its field is too coarse for cortical folds
    and temporal horns. On the clinical scan with narrow ventricles, part filled by choroid plexus, it does
    worse than the affine step. It has seen adults only, and no tumour, resection or large infarct.
