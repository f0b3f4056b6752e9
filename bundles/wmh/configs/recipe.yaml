seed_everything: 0
model:
  class_path: lightning_modules.models.wmh.WmhModule
  init_args:
    network:
      class_path: clinmorph.networks.wmh.WmhNet
      init_args:
        widths:
        - 16
        - 32
        - 32
        - 48
    learning_rate: 0.0015
    warmup_steps: 50
    weight_decay: 0.02
    muon_ratio: 7.0
    average_decay: 0.99
    false_cost: 2.0
data:
  class_path: lightning_modules.data.wmh.WmhDataModule
  init_args:
    disease:
      share: 0.25
      volume_ml:
      - 25.0
      - 170.0
      excess:
      - 0.4
      - 1.0
    infarcts: 0.2
    cohorts:
    - path: data:golghasht
      copies: 32
      slices: none
      synthesise: false
      label_maps: false
      visits: false
      held_out_copies: 1
      only: '*'
      wmh: '{}_lesions.nii.gz'
    - path: data:ms-lesions
      copies: 12
      slices: none
      synthesise: false
      label_maps: false
      visits: false
      held_out_copies: 1
      only: '*_FLAIR'
      wmh: shapes/{}.nii.gz
    - path: data:ljubljana
      copies: 3
      slices: none
      synthesise: false
      label_maps: false
      visits: false
      held_out_copies: 1
      only: '*_FLAIR'
      wmh: null
    - path: data:ixi
      copies: 1
      slices: none
      synthesise: true
      label_maps: false
      visits: false
      held_out_copies: 6
      only: IXI0*
      wmh: null
    - path: data:head-labels
      copies: 2
      slices: none
      synthesise: false
      label_maps: true
      visits: false
      held_out_copies: 1
      only: '*'
      wmh: null
    cache: null
    spacing_mm: 2.0
    batch_size: 4
    workers: null
    held_out: 0.0
    seed: 0
    anatomy:
    - _target_: SplitTissuesd
      keys: image
    - _target_: RandAtrophyd
      keys: image
      prob: 0.4
    - _target_: RandAnatomyd
      keys: image
      prob: 1.0
      enlarged: 0.5
      swelling_mm: 15.0
      largest_ml: 120.0
      narrowed: 0.1
    - _target_: RandTumourd
      keys: image
      prob: 0.3
    - _target_: RandSlabsd
      keys: image
      spacing_mm:
      - 5.0
      - 8.0
      pixel_mm: 1.0
    painting:
    - _target_: RandContrastd
      keys: image
      contrasts:
        flair: 1
    - _target_: RandInfarctd
      keys: image
      prob: 0.35
      shapes: data:stroke/shapes
    preparation: null
    transforms:
    - _target_: RandScannerd
      keys: image
    replay_heads: 0
    replay_share: 0.25
card:
  summary: A small 2D U-Net that finds white-matter hyperintensities on the acquired
    slices of a FLAIR scan.
  version: 0.3.0
  data:
  - ms-lesions
  - ljubljana
  - ixi
  - head-labels
  - stroke-shapes
  - golghasht
  data_notes: 'Ten patients with multiple sclerosis have real masks: three of `ms-lesions`,
    cut into thick slices, and the seven of `golghasht`. Infarcts, or small-vessel
    disease of up to 170 ml, are painted into some of their copies, and the disease
    into Ljubljana''s FLAIR scans too. Heads synthesised from IXI and from whole-head
    label maps show it health, tumours and infarcts. `golghasht` also scores clinmorph''s
    registration, which this network does not guide. It started from other weights.'
  recipe: '`clinmorph train wmh_start`, then `clinmorph train wmh`. The compute below
    is the second run''s alone.'
  limits: 'All the small-vessel disease, tumours and infarcts that it saw were painted.
    An infarct under about 2 cm across within the white matter looks like any other
    hyperintensity on FLAIR, and is counted unless `--lesions` masks it. It marks
    faint, diffuse brightness that some raters spare, and they differ on borders and
    on the ventricles'' bright lining too: fine-tune it on your own masks to follow
    your protocol.'
trainer:
  max_steps: 1200
  val_check_interval: 1200
  gradient_clip_val: 2.0
  accumulate_grad_batches: 1
