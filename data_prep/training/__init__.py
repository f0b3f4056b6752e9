"""From a cohort to the cached items that a recipe trains on."""
