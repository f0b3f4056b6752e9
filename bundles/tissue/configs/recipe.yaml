seed_everything: 0
model:
  class_path: lightning_modules.models.tissue.TissueModule
  init_args:
    network:
      class_path: clinmorph.networks.tissue.TissueNet
      init_args:
        widths:
        - 24
        - 48
        - 64
        - 96
        whole_scan: true
    learning_rate: 0.002
    warmup_steps: 100
    weight_decay: 0.02
    muon_ratio: 7.0
    average_decay: 0.998
    ventricle_weight: 4.0
    agreement_weight: 1.0
data:
  class_path: lightning_modules.data.tissue.SliceDataModule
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
      copies: 8
      slices: none
      synthesise: false
      label_maps: false
      visits: true
      held_out_copies: 2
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
    preparation: null
    transforms:
    - _target_: RandScannerd
      keys: image
    - _target_: RandScannerd
      keys: other
      allow_missing_keys: true
    - _target_: RandInterleaved
      keys: image
      prob: 0.08
    - _target_: RandPartialStackd
      keys: image
      prob: 0.1
    - _target_: RandPoseErrord
      keys: to_atlas
      rotation_degrees: 3.0
      scaling: 0.04
      shift_mm: 3.0
    - _target_: RandPoseErrord
      keys: to_atlas
      prob: 0.15
      rotation_degrees: 5.0
      scaling: 0.07
      shift_mm: 5.0
    replay_heads: 0
    replay_share: 0.25
card:
  summary: A 2D U-Net that gives 16 tissue classes and a lesion class on the acquired
    slices of a brain MRI scan. clinmorph's default registration matches them to the
    atlas's.
  version: 0.2.0
  data:
  - ixi
  - head-labels
  - stroke-shapes
  - ljubljana
  data_notes: 'Sick heads are synthesised from IXI''s training split, with its model-made
    labels, and from whole-head label maps: seven contrasts on thick slices, with
    tumours, infarcts, cavities, white-matter disease, atrophy and enlarged ventricles.
    The Ljubljana scans, less one patient''s, are real and have no labels. They teach
    it that the sequences of one visit agree. No scan of the scored data sets was
    used.'
  recipe: '`clinmorph train --config configs/tissue.yaml`. Beside each slice and its
    two neighbours, the network gets the aligned atlas''s probabilities, the mirrored
    hemisphere, and the intensity of the atlas''s tissues in the whole scan. It is
    trained with Muon, and the bundle holds a moving average of its weights.'
  limits: Every tumour and infarct that it saw was painted, and so was every contrast
    but T1, FLAIR and T2. It has seen no child, haematoma, shunt or metal. It needs
    a good affine start. Its classes, the lesion class too, guide a registration,
    and are not validated as a segmentation.
trainer:
  max_steps: 57000
  precision: bf16-mixed
  val_check_interval: 2500
  gradient_clip_val: 2.0
  accumulate_grad_batches: 1
