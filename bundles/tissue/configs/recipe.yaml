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
        segmenter: true
    learning_rate: 0.0014
    warmup_steps: 100
    weight_decay: 0.02
    muon_ratio: 7.0
    average_decay: 0.998
    ventricle_weight: 4.0
    horn_weight: 2.5
    skull_weight: 3.0
    agreement_weight: 1.0
    volume_weight: 10.0
data:
  init_args:
    pixel_mm: 1.0
    crops: 4
    cohorts:
    - path: data:ixi
      copies: 5
      slices: none
      synthesise: true
      label_maps: false
      visits: false
      held_out_copies: 2
      only: '*'
      wmh: null
    - path: data:head-labels
      copies: 18
      slices: none
      synthesise: false
      label_maps: true
      visits: false
      held_out_copies: 2
      only: '*'
      wmh: null
    - path: data:ljubljana
      copies: 10
      slices: none
      synthesise: false
      label_maps: false
      visits: true
      held_out_copies: 2
      only: '*'
      wmh: null
    cache: null
    spacing_mm: 2.0
    batch_size: 5
    workers: null
    held_out: 0.2
    seed: 0
    anatomy:
    - _target_: SplitTissuesd
      keys: image
    - _target_: RandAtrophyd
      keys: image
      prob: 0.25
    - _target_: RandAnatomyd
      keys: image
      prob: 1.0
      enlarged: 0.3
      swelling_mm: 25.0
      largest_ml: 260.0
      narrowed: 0.2
    - _target_: RandHydrocephalusd
      keys: image
      prob: 0.2
    - _target_: RandTumourd
      keys: image
      prob: 0.3
    - _target_: RandCranialSlabsd
      keys: image
      spacing_mm:
      - 3.5
      - 8.0
    painting:
    - _target_: RandContrastd
      keys: image
      contrasts:
        flair: 20
        dark_flair: 20
        t1: 28
        t1c: 7
        t2: 16
        pd: 2
        dwi: 4
        adc: 3
    - _target_: RandWhiteMatterLesionsd
      keys: image
      prob: 0.55
      confluent: 0.4
      extensive: 0.4
    - _target_: RandInfarctd
      keys: image
      prob: 0.17
      shapes: data:stroke/shapes
    - _target_: RandCavityd
      keys: image
      prob: 0.05
    - _target_: RandSkullStripd
      keys: image
      prob: 0.3
    preparation: null
    transforms:
    - _target_: RandScannerd
      keys: image
      resampled: 0.25
    - _target_: RandScannerd
      keys: other
      allow_missing_keys: true
      resampled: 0.25
    - _target_: RandInterleaved
      keys: image
      prob: 0.08
    - _target_: RandPartialStackd
      keys: image
      prob: 0.1
    - _target_: RandPoseErrord
      keys: to_atlas
      rotation_degrees: 3.0
      scaling: 0.055
      shift_mm: 3.0
    - _target_: RandPoseErrord
      keys: to_atlas
      prob: 0.15
      rotation_degrees: 5.0
      scaling: 0.07
      shift_mm: 5.0
    replay_heads: 0
    replay_share: 0.25
  class_path: lightning_modules.data.tissue.SliceDataModule
card:
  data:
  - ixi
  - head-labels
  - ljubljana
  - stroke-shapes
  data_notes: 'Sick heads are synthesised from IXI''s training split, with its model-made
    labels, and from whole-head label maps: seven contrasts on thick slices, with
    tumours, infarcts, cavities, white-matter disease, atrophy in an unchanged skull,
    and ventricles of up to 300 ml. The Ljubljana scans, less one patient''s, are
    real and have no labels. They teach it that the sequences of one visit agree,
    and T2 says where the inside of the skull ends. No scan of the scored data sets
    was used. It started from other weights.'
  summary: 'A 2D U-Net that segments the acquired slices of a brain MRI scan at 1
    mm: 15 tissues, the fluid about the brain, and tumours and infarcts. clinmorph''s
    default registration matches the tissues to the atlas''s.'
  version: 0.5.0
  recipe: '`clinmorph train tissue`, in stages that each took the last one''s `--weights`.
    Version 0.3.0 had 57000 steps at 1.5 mm on the same sources, and 9000 followed
    at 1 mm, in 2.2 hours of processor time. The compute below is that of the last
    stage alone. Beside each slice and its two neighbours, the network gets the aligned
    atlas''s probabilities, the mirrored hemisphere, and the intensity of the atlas''s
    tissues in the whole scan. It is trained with Muon, and the bundle holds a moving
    average of its weights.'
  limits: Every tumour and infarct that it saw was painted, and so was every contrast
    but T1, FLAIR and T2. It has seen no child, haematoma, shunt or metal. It needs
    a good affine start. On FLAIR, fluid is as dark as bone, so the inside of the
    skull is partly inferred. A skull-stripped scan does not show it at all.
trainer:
  max_steps: 30000
  precision: bf16-mixed
  val_check_interval: 4000
  gradient_clip_val: 2.0
  accumulate_grad_batches: 1
