# For `wandb sweep`, not for `clinmorph train`: SLCC's window against lambda.
project: clinmorph
method: grid
metric: {name: val/ventricle_dice, goal: maximize}
parameters:
  model.init_args.window_mm: {values: [6, 10, 15, 18, 22]}  # 3, 5, 7, 9 and 11 voxels of 2 mm
  model.init_args.smoothness_weight: {values: [0.5, 1.0, 1.5, 3.0]}
program: clinmorph
command:
  - ${program}
  - train
  - sparsevm
  - --config=wandb
  - --output=runs/sweep
  - ${args}
