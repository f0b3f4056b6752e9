# After any recipe: a few steps on the scans of `clinmorph demo --cohort 4`. It tries the machinery, and trains
# nothing of use.
data:
  init_args:
    cohorts:
      - {path: demo/cohort, copies: 1, held_out_copies: 1}
    cache: null
    anatomy: null
    painting: null
    preparation: null
trainer:
  max_steps: 10
  val_check_interval: 10
card:
  data_notes: Synthetic scans, made from clinmorph's atlas.
  limits: It is a trial of the training, and not a usable model.
