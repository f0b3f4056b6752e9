"""A finished registration: its folder and report, the quality check, and `apply`."""
