"""What the benchmarks share: their options, scans, scores, processes and tables."""
