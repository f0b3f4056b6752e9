# The shipped wmh bundle. Train wmh_start first: this goes on from its weights, with a hospital's thick-slice masks.
include: wmh_start.yaml
output: runs/wmh
weights: runs/wmh_start
model:
  init_args:
    learning_rate: 0.0015
    false_cost: 2.0
data:
  init_args:
    # Light disease is left to the real masks, whose raters spare the faint white matter about a lesion.
    disease: {share: 0.25, volume_ml: [25.0, 170.0], excess: [0.4, 1.0]}
    infarcts: 0.2
    cohorts:
      - {path: data:golghasht, wmh: "{}_lesions.nii.gz", copies: 32}
      - {path: data:ms-lesions, only: "*_FLAIR", wmh: "shapes/{}.nii.gz", copies: 12}
      - {path: data:ljubljana, only: "*_FLAIR", copies: 3}
      - {path: data:ixi, only: "IXI0*", copies: 1, held_out_copies: 6, synthesise: true}
      - {path: data:head-labels, copies: 2, label_maps: true}
trainer:
  max_steps: 1200
  val_check_interval: 1200
card:
  version: 0.3.0
  data: [ixi, head-labels, stroke-shapes, ms-lesions, ljubljana, golghasht]
  data_notes: >-
    Ten patients with multiple sclerosis have real masks: three of `ms-lesions`, cut into thick slices, and the seven
    of `golghasht`. Infarcts, or small-vessel disease of up to 170 ml, are painted into some of their copies, and the
    disease into Ljubljana's FLAIR scans too.
    Heads synthesised from IXI and from whole-head label maps show it health, tumours and infarcts.
    `golghasht` also scores clinmorph's registration, which this network does not guide.
  recipe: >-
    `clinmorph train wmh_start`, then `clinmorph train wmh`. The compute below is the second run's alone.
  limits: >-
    All the small-vessel disease, tumours and infarcts that it saw were painted. An infarct under about 2 cm across
    within the white matter looks like any other hyperintensity on FLAIR, and is counted unless `--lesions` masks it.
    It marks faint, diffuse brightness that some raters spare, and they differ on borders and on the ventricles' bright
    lining too: fine-tune it on your own masks to follow your protocol.
