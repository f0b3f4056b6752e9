# The shipped FlowReg-A bundle: half the paper's width, on 4 mm voxels.
include: synthesis.yaml
output: runs/flowreg_a
model:
  class_path: lightning_modules.models.flowreg.FlowRegAModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegA
      init_args: {shape: [44, 52, 44], width: 0.5, in_plane_layers: 0}
    voxel_mm: [4.0, 4.0, 4.0]
    voxel_stride: 5
    dice_weight: 1.0
    teacher_weight: 0.2
    average_decay: 0.995
    learning_rate: 0.001
data:
  class_path: lightning_modules.data.flowreg.RigidVolumes
  init_args:
    shape: [44, 52, 44]
    voxel_mm: [4.0, 4.0, 4.0]
    spacing_mm: 2.0
    batch_size: 2
    poses: 4
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandInterleaved, keys: image, prob: 0.05}
      - {_target_: RandPartialStackd, keys: image, prob: 0.07}
trainer:
  max_steps: 20000
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 1000
card:
  summary: FlowReg-A predicts the affine from a rigidly aligned brain MRI scan to clinmorph's atlas.
  version: 0.3.0
  recipe: |
    `clinmorph train --config configs/flowreg_a.yaml`. It differs from the paper in these ways:

    - Half the width, and volumes of 44 x 52 x 44 voxels of 4 mm instead of 256 x 256 x 55, to train on a CPU.
    - The scan starts from a rigid alignment, and all beyond about 8 mm from the atlas's brain is faded out.
    - Pearson's correlation is taken about the brain, on the head before its contrast and slices were
      simulated, with intensities mapped to the atlas's.
    - The loss adds a Dice term, and the distance from the affine nearest to a teacher's field. The bundle holds a
      moving average of the weights. `configs/flowreg_a_paper.yaml` has the published size and loss.
  limits: |
    - It is less accurate than `--method affine`, which optimises for each scan.
    - It corrects size and shear, and only a few degrees or millimetres of the rigid start.
    - It knows one atlas and adult heads. Every tumour and infarct that it saw was painted.
