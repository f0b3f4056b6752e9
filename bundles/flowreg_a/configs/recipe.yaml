seed_everything: 0
model:
  class_path: lightning_modules.models.flowreg.FlowRegAModule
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
    teacher_weight: 0.2
    learning_rate: 0.001
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.0
    adam_eps: 1.0e-08
    muon_ratio: 0.0
    average_decay: 0.995
data:
  class_path: lightning_modules.data.flowreg.RigidVolumes
  init_args:
    cohorts:
    - path: data:ixi
      copies: 11
      slices: none
      synthesise: true
      label_maps: false
      visits: false
      held_out_copies: 3
    - path: data:head-labels
      copies: 28
      slices: none
      synthesise: false
      label_maps: true
      visits: false
      held_out_copies: 3
    - path: data:ljubljana
      copies: 16
      slices: none
      synthesise: false
      label_maps: false
      visits: false
      held_out_copies: 1
    shape:
    - 44
    - 52
    - 44
    voxel_mm:
    - 4.0
    - 4.0
    - 4.0
    poses: 4
    cache: null
    spacing_mm: 2.0
    batch_size: 2
    workers: null
    held_out: 0.2
    seed: 0
    anatomy:
    - _target_: AddTeacherd
      keys: image
    - _target_: SplitTissuesd
      keys: image
    - _target_: RandAtrophyd
      keys: image
      prob: 0.3
    - _target_: RandAnatomyd
      keys: image
      prob: 1.0
      enlarged: 0.4
      swelling_mm: 20.0
      largest_ml: 150.0
      narrowed: 0.2
    - _target_: RandTumourd
      keys: image
      prob: 0.33
    - _target_: RandSlabsd
      keys: image
      spacing_mm:
      - 3.5
      - 8.0
    painting:
    - _target_: RandContrastd
      keys: image
      contrasts:
        flair: 38
        t1: 27
        t1c: 8
        t2: 15
        pd: 3
        dwi: 5
        adc: 4
    - _target_: RandWhiteMatterLesionsd
      keys: image
      prob: 0.55
    - _target_: RandInfarctd
      keys: image
      prob: 0.17
      shapes: data:stroke/shapes
    - _target_: RandCavityd
      keys: image
      prob: 0.05
    - _target_: RandSkullStripd
      keys: image
      prob: 0.35
    preparation:
    - _target_: AddTeacherd
      keys: image
      add_labels: true
    - _target_: RandSparseSlicesd
      keys: image
      spacing_mm:
      - 3.5
      - 8.0
      thickness:
      - 0.25
      - 1.0
    - _target_: RandArtefactsd
      keys: image
    transforms:
    - _target_: RandScannerd
      keys: image
    - _target_: RandInterleaved
      keys: image
      prob: 0.05
    - _target_: RandPartialStackd
      keys: image
      prob: 0.07
    replay_heads: 0
    replay_share: 0.25
card:
  summary: FlowReg-A predicts the affine from a rigidly aligned brain MRI scan to
    clinmorph's atlas.
  version: 0.2.0
  data:
  - ixi
  - head-labels
  - stroke-shapes
  - ljubljana
  data_notes: 'Sick heads are synthesised from IXI''s training split, with its model-made
    labels, and from whole-head label maps: seven contrasts on thick slices, with
    tumours, infarcts, cavities, white-matter disease, atrophy and enlarged ventricles.
    The Ljubljana scans, less one patient''s, are real and have no labels. The default
    method''s result on each stands in for them. No scan of the scored data sets was
    used.'
  recipe: "`clinmorph train --config configs/flowreg_a.yaml`. It differs from the\
    \ paper in these ways:\n\n- Half the width, and volumes of 44 x 52 x 44 voxels\
    \ of 4 mm instead of 256 x 256 x 55, to train on a CPU.\n- The scan starts from\
    \ a rigid alignment, and all beyond about 8 mm from the atlas's brain is faded\
    \ out.\n- Pearson's correlation is taken about the brain, on the head before its\
    \ contrast and slices were\n  simulated, with intensities mapped to the atlas's.\n\
    - The loss adds a Dice term, and the distance from the affine nearest to a teacher's\
    \ field. The bundle holds a\n  moving average of the weights. `configs/flowreg_a_paper.yaml`\
    \ has the published size and loss.\n"
  limits: '- It is less accurate than `--method affine`, which optimises for each
    scan.

    - It corrects size and shear, and only a few degrees or millimetres of the rigid
    start.

    - It knows one atlas and adult heads. Every tumour and infarct that it saw was
    painted.

    '
trainer:
  max_steps: 20000
  precision: bf16-mixed
  val_check_interval: 1000
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
