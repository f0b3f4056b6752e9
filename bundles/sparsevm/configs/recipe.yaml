seed_everything: 0
model:
  class_path: lightning_modules.models.voxelmorph.SparseVMModule
  init_args:
    network:
      class_path: clinmorph.networks.voxelmorph.VoxelMorph
      init_args:
        masks: true
        spacing_mm: 2.0
        encoder:
        - 16
        - 32
        - 48
        - 64
        decoder:
        - 48
        - 32
        - 16
        head:
        - 16
        convolutions: 2
        normalise: true
        multiscale: true
        integration_steps: 3
        second_pass:
        - 16
        - 16
    similarity: slcc
    window_mm: 15.0
    window_stride: 2
    similarity_weight: 1.0
    smoothness_weight: 1.0
    dice_weight: 1.0
    dice_points: 16000
    teacher_weight: 0.15
    gain_window_mm: null
    learning_rate: 0.003
    warmup_steps: 50
    final_rate: 0.02
    weight_decay: 0.01
    adam_eps: 1.0e-08
    muon_ratio: 7.0
    average_decay: 0.995
data:
  class_path: lightning_modules.data.CohortDataModule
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
    cache: null
    spacing_mm: 2.0
    batch_size: 1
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
    - _target_: ConfidenceMaskd
      keys: image
      affine_key: to_atlas
      spacing_mm: '@spacing_mm'
    replay_heads: 0
    replay_share: 0.25
card:
  summary: SparseVM registers a thick-slice brain MRI scan to clinmorph's atlas in
    one pass of a light U-Net.
  version: 0.3.0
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
  recipe: "`clinmorph train --config configs/sparsevm.yaml`. The loss is SLCC over\
    \ 15 mm and smoothness. The VoxelMorph bundle\nhas the same data, size, steps\
    \ and additions. It is one feed-forward pass, as in the paper, with these additions:\n\
    \n- It works at 2 mm, predicts a velocity every 4 mm, and integrates it.\n- Every\
    \ level of the U-Net adds to the field, and two more layers see the warped atlas\
    \ and correct it.\n- The loss has VoxelMorph's auxiliary Dice term, and the distance\
    \ from a teacher's field: a slow registration on a\n  synthetic head's true labels,\
    \ or the default method's on a real scan.\n- It is trained with Muon, and the\
    \ bundle holds a moving average of its weights.\n"
  limits: It knows only the shipped atlas and needs a good affine start. Its field
    is too coarse for cortical folds and temporal horns. Every tumour and infarct
    that it saw was painted. It has seen no child, haematoma, shunt or metal.
trainer:
  max_steps: 21000
  precision: bf16-mixed
  val_check_interval: 1000
  gradient_clip_val: 1.0
  accumulate_grad_batches: 1
