"""Lightning modules, data and callbacks that train the bundles.

Example n of a run depends only on the seed and n, so several devices together see one device's joined batch.
They share gradients and batch normalisation's statistics, and each builds its own atlas. Logged steps are
their mean, and a loss that is not finite stops them all. Only rank 0 writes. `--devices` comes before a
config's `trainer.devices`, and a run that cannot get that many is refused.

With `bf16-mixed`, coordinates and losses stay in float32. It becomes `16-mixed` on a GPU without bfloat16,
and float32 on such a CPU.

A checkpoint of another model, other data or other starting weights is not resumed. In the stored recipe,
`COHORT` and `PATH` stand for the run's paths. A card names the data, the terms and the hardware that the run
used, with the data of its starting weights. It leaves out the recipe's `data_notes`, `recipe` and `limits`
when the data is not that of `card.data`. Its changelog holds `card.version`, the entries of `card.changelog`,
and the versions of the bundle that it replaces.
"""
