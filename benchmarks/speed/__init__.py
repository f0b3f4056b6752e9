"""Time and memory: of one scan, of a cohort, and of training."""
