"""What changed in a head between two visits."""
