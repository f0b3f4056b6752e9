"""Register many scans: resume, workers, and the summary."""
