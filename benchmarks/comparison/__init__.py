"""The parts of `python -m benchmarks`, which scores our methods beside other tools."""
