seed_everything: 0
model:
  class_path: lightning_modules.flowreg.FlowRegAModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegA
      init_args:
        shape:
        - 44
        - 52
        - 44
        width: 0.5
        in_plane_layers: 0
    voxel_mm:
    - 4.0
    - 4.0
    - 4.0
    voxel_stride: 5
    dice_weight: 1.0
    learning_rate: 0.001
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
data:
  class_path: lightning_modules.flowreg_data.RigidVolumes
  init_args:
    cohorts:
    - path: ../shared/data/ixi
      copies: 3
      slices: clinical
      synthesise: true
    - path: ../shared/data/ljubljana
      copies: 5
      slices: clinical
      synthesise: false
    shape:
    - 44
    - 52
    - 44
    voxel_mm:
    - 4.0
    - 4.0
    - 4.0
    cache: null
    spacing_mm: 3.0
    batch_size: 4
    workers: 0
    held_out: 0.2
    seed: 0
card:
  summary: FlowReg-A predicts the affine from a rigidly aligned brain MRI scan to
    clinmorph's atlas.
  data:
  - ixi
  - ljubljana
  data_notes: IXI's training split, given new anatomy, FLAIR or T2 contrast, thick
    slices and artefacts; some scans lose their skull. The Ljubljana scans are real
    and unlabelled. The scored data sets were not used.
  recipe: "`clinmorph train --config configs/flowreg_a.yaml`. It differs from the\
    \ paper in these ways:\n\n- Half the width, and volumes of 44 x 52 x 44 voxels\
    \ of 4 mm instead of 256 x 256 x 55, to train on a CPU.\n- The scan starts from\
    \ a rigid alignment, and all beyond about 8 mm from the atlas's brain is faded\
    \ out.\n- Pearson's correlation is taken about the brain, on the head before its\
    \ contrast and slices were\n  simulated, with intensities mapped to the atlas's.\n\
    - Labelled scans add a Dice term. `configs/flowreg_a_paper.yaml` has the published\
    \ size and loss.\n"
  limits: '- It is less accurate than `--method affine`, which optimises for each
    scan.

    - It corrects size and shear, and only a few degrees or millimetres of the rigid
    start.

    - On the two Ljubljana FLAIR scans examined, it took the head for larger than
    `--method affine` did.

    - It knows one atlas and adult heads. It was not tested on children, tumours or
    surgery, nor run on a GPU.

    '
trainer:
  max_steps: 2000
  precision: bf16-mixed
  val_check_interval: 250
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
