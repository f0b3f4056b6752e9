"""What surrounds a run: its options, devices, checkpoints and tracking."""
