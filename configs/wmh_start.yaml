# The first half of the shipped wmh bundle's training, which wmh.yaml goes on from. It has never seen the
# hospital of `golghasht`, so it is also where that set's cross-validation and fine-tuning start.
output: runs/wmh_start
model:
  class_path: lightning_modules.models.wmh.WmhModule
  init_args:
    network:
      class_path: clinmorph.networks.wmh.WmhNet
      init_args: {widths: [16, 32, 32, 48]}
    learning_rate: 0.002
    muon_ratio: 7.0
    average_decay: 0.99
data:
  class_path: lightning_modules.data.wmh.WmhDataModule
  init_args:
    cohorts:
      - {path: data:ms-lesions, only: "*_FLAIR", wmh: "shapes/{}.nii.gz", copies: 24}
      - {path: data:ljubljana, only: "*_FLAIR", copies: 7}
      - {path: data:ixi, only: "IXI0*", copies: 1, held_out_copies: 6, synthesise: true}
      - {path: data:head-labels, copies: 2, label_maps: true}
    cache: runs/cache
    held_out: 0.0
    batch_size: 4
    anatomy:
      - {_target_: SplitTissuesd, keys: image}
      - {_target_: RandAtrophyd, keys: image, prob: 0.4}
      - {_target_: RandAnatomyd, keys: image, prob: 1.0, enlarged: 0.5, swelling_mm: 15.0, largest_ml: 120.0, narrowed: 0.1}
      - {_target_: RandTumourd, keys: image, prob: 0.3}
      - {_target_: RandSlabsd, keys: image, spacing_mm: [5.0, 8.0], pixel_mm: 1.0}
    painting:
      - {_target_: RandContrastd, keys: image, contrasts: {flair: 1}}
      - {_target_: RandInfarctd, keys: image, prob: 0.35, shapes: data:stroke/shapes}
    transforms:
      - {_target_: RandScannerd, keys: image}
checkpoint_steps: 250
trainer:
  max_steps: 4000
  gradient_clip_val: 2.0
  val_check_interval: 2000
card:
  summary: A small 2D U-Net that finds white-matter hyperintensities on the acquired slices of a FLAIR scan.
  version: 0.1.0
