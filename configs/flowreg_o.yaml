# The shipped FlowReg-O bundle: a quarter of the paper's width, on 80 x 96 slices of 2 mm pixels.
include: synthesis.yaml
output: runs/flowreg_o
model:
  class_path: lightning_modules.models.flowreg.FlowRegOModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegO
      init_args: {width: 0.25}
    spacing_mm: 2.0
    alpha: 0.45
    smoothness_weight: 0.025
    dice_weight: 5.0
    teacher_weight: 0.2
    learning_rate: 0.001
    muon_ratio: 15.0
    weight_decay: 0.01
    average_decay: 0.995
data:
  class_path: lightning_modules.data.flowreg.AxialSlices
  init_args:
    spacing_mm: 2.0
    batch_size: 3
    slices: 16
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandInterleaved, keys: image, prob: 0.05}
      - {_target_: RandPartialStackd, keys: image, prob: 0.07}
      - {_target_: RandPoseErrord, keys: to_atlas}
trainer:
  max_steps: 10000
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 5000
card:
  summary: FlowReg-O refines FlowReg-A's alignment of brain MRI to clinmorph's atlas, one axial slice at a time.
  version: 0.4.0
  recipe: |
    `clinmorph train flowreg_o`. It is trained on the output of the shipped FlowReg-A. It differs from the paper
    in these ways:

    - A quarter of the width, and slices of 80 x 96 pixels of 2 mm instead of 256 x 256, to run quickly on a CPU.
    - Each of the seven flows is added to the coarser one, and the hidden layers are trained by Muon.
    - The scan's intensities are mapped to the atlas's. The losses count acquired voxels about the brain.
    - Alpha is 0.45 instead of 0.2, and lambda 0.025 instead of 0.08, which is the authors' 0.5 in our units.
    - It also learns from labels. The loss adds Dice, weighted by the area that each pixel covers on the scan,
      and the distance in plane from a teacher's field. The bundle holds a moving average of the weights.
      `configs/flowreg_o_paper.yaml` has the published size and losses.
    - In use, flows are smoothed by confidence (sigma 1 mm in plane, 1.5 mm across), and more where they would fold.
  limits: |
    - Nothing moves between axial slices, so errors of FlowReg-A in that direction remain.
    - It helps cortex and white matter more than small, deep structures, which it can make worse.
    - One table maps intensities, so a strong bias field, or a lesion as dark as fluid, misleads it.
    - It knows one atlas and adult heads. Every tumour and infarct that it saw was painted.
