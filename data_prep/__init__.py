"""MONAI transforms and cohort preparation for training."""
