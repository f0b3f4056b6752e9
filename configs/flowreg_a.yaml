# The shipped FlowReg-A bundle: half the paper's width, on 4 mm voxels.
output: runs/flowreg_a
model:
  class_path: lightning_modules.flowreg.FlowRegAModule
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
  class_path: lightning_modules.flowreg_data.RigidVolumes
  init_args:
    cohorts:
      - {path: ../shared/data/ixi, copies: 11, held_out_copies: 3, synthesise: true}
      - {path: ../shared/data/head-labels, copies: 28, held_out_copies: 3, label_maps: true}
      - {path: ../shared/data/ljubljana, copies: 8}
    cache: runs/cache
    shape: [44, 52, 44]
    voxel_mm: [4.0, 4.0, 4.0]
    spacing_mm: 2.0
    batch_size: 2
    poses: 4
    anatomy:
      - {_target_: AddTeacherd, keys: image}
      - {_target_: SplitTissuesd, keys: image}
      - {_target_: RandAtrophyd, keys: image, prob: 0.3}
      - {_target_: RandAnatomyd, keys: image, prob: 1.0, enlarged: 0.4, swelling_mm: 20.0, largest_ml: 150.0, narrowed: 0.2}
      - {_target_: RandTumourd, keys: image, prob: 0.33}
      - {_target_: RandSlabsd, keys: image, spacing_mm: [3.5, 8.0]}
    painting:
      - _target_: RandContrastd
        keys: image
        lesions: 0.0
        contrasts: {flair: 38, t1: 27, t1c: 8, t2: 15, pd: 3, dwi: 5, adc: 4}
      - {_target_: RandWhiteMatterLesionsd, keys: image, prob: 0.55}
      - {_target_: RandInfarctd, keys: image, prob: 0.17, shapes: ../shared/data/stroke/shapes}
      - {_target_: RandCavityd, keys: image, prob: 0.05}
      - {_target_: RandSkullStripd, keys: image, prob: 0.35}
    preparation:
      - {_target_: RandSparseSlicesd, keys: image, spacing_mm: [3.5, 8.0], thickness: [0.25, 1.0]}
      - {_target_: RandArtefactsd, keys: image}
    transforms:
      - {_target_: RandScannerd, keys: image}
      - {_target_: RandInterleaved, keys: image, prob: 0.05}
      - {_target_: RandPartialStackd, keys: image, prob: 0.07}
trainer:
  max_steps: 9000
  precision: bf16-mixed
  gradient_clip_val: 1.0
  val_check_interval: 1000
card:
  summary: FlowReg-A predicts the affine from a rigidly aligned brain MRI scan to clinmorph's atlas.
  data: [ixi, ljubljana]
  data_notes: >-
    IXI's training split, given new anatomy, FLAIR or T2 contrast, thick slices and artefacts; some scans lose
    their skull. The Ljubljana scans are real and unlabelled. The scored data sets were not used.
  recipe: |
    `clinmorph train --config configs/flowreg_a.yaml`. It differs from the paper in these ways:

    - Half the width, and volumes of 44 x 52 x 44 voxels of 4 mm instead of 256 x 256 x 55, to train on a CPU.
    - The scan starts from a rigid alignment, and all beyond about 8 mm from the atlas's brain is faded out.
    - Pearson's correlation is taken about the brain, on the head before its contrast and slices were
      simulated, with intensities mapped to the atlas's.
    - Labelled scans add a Dice term. `configs/flowreg_a_paper.yaml` has the published size and loss.
  limits: |
    - It is less accurate than `--method affine`, which optimises for each scan.
    - It corrects size and shear, and only a few degrees or millimetres of the rigid start.
    - On the two Ljubljana FLAIR scans examined, it took the head for larger than `--method affine` did.
    - It knows one atlas and adult heads. It was not tested on children, tumours or surgery, nor run on a GPU.
