# After a recipe: track the run in Weights & Biases. Without a login it is kept offline.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args:
      project: clinmorph
upload_pictures: false  # true also sends overlays of the held-out scans
