seed_everything: 0
model:
  class_path: lightning_modules.models.flowreg.FlowRegOModule
  init_args:
    network:
      class_path: clinmorph.networks.flowreg.FlowRegO
      init_args:
        width: 0.25
    spacing_mm: 2.0
    side: null
    alpha: 0.45
    photometric_weight: 1.0
    correlation_weight: 1.0
    smoothness_weight: 0.025
    dice_weight: 5.0
    teacher_weight: 0.2
    learning_rate: 0.0007
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.01
    adam_eps: 1.0e-08
    muon_ratio: 15.0
    average_decay: 0.995
data:
  init_args:
    cohorts:
    - path: data:ixi
      copies: 11
      slices: none
      synthesise: true
      label_maps: false
      visits: false
      held_out_copies: 3
      only: '*'
      wmh: null
    - path: data:head-labels
      copies: 28
      slices: none
      synthesise: false
      label_maps: true
      visits: false
      held_out_copies: 3
      only: '*'
      wmh: null
    - path: data:ljubljana
      copies: 16
      slices: none
      synthesise: false
      label_maps: false
      visits: false
      held_out_copies: 1
      only: '*'
      wmh: null
    slices: 16
    cache: null
    spacing_mm: 2.0
    batch_size: 3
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
    - _target_: RandPoseErrord
      keys: to_atlas
    replay_heads: 0
    replay_share: 0.25
  class_path: lightning_modules.data.flowreg.AxialSlices
card:
  recipe: "`clinmorph train flowreg_o --weights flowreg_o`, on the output of the shipped\
    \ FlowReg-A. It started from\nversion 0.3.1, which had 10000 steps on slices that\
    \ the affine step had aligned. The compute below is that of\nthe last stage alone.\
    \ It differs from the paper in these ways:\n\n- A quarter of the width, and slices\
    \ of 80 x 96 pixels of 2 mm instead of 256 x 256, to run quickly on a CPU.\n-\
    \ Each of the seven flows is added to the coarser one, and the hidden layers are\
    \ trained by Muon.\n- The scan's intensities are mapped to the atlas's. The losses\
    \ count acquired voxels about the brain.\n- Alpha is 0.45 instead of 0.2, and\
    \ lambda 0.025 instead of 0.08, which is the authors' 0.5 in our units.\n- It\
    \ also learns from labels. The loss adds Dice, weighted by the area that each\
    \ pixel covers on the scan,\n  and the distance in plane from a teacher's field.\
    \ The bundle holds a moving average of the weights.\n  `configs/flowreg_o_paper.yaml`\
    \ has the published size and losses.\n- In use, flows are smoothed by confidence\
    \ (sigma 1 mm in plane, 1.5 mm across), and more where they would fold.\n"
  data:
  - ixi
  - head-labels
  - stroke-shapes
  - ljubljana
  data_notes: 'It started from other weights. Of those, their card says: Sick heads
    are synthesised from IXI''s training split, with its model-made labels, and from
    whole-head label maps: seven contrasts on thick slices, with tumours, infarcts,
    cavities, white-matter disease, atrophy and enlarged ventricles. The Ljubljana
    scans, less one patient''s, are real and have no labels. The default method''s
    result on each stands in for them. No scan of the scored data sets was used.'
trainer:
  max_steps: 4500
  precision: bf16-mixed
  val_check_interval: 2250
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
