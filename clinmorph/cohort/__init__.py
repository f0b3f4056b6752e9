"""Register many scans: resume, workers, and the summary.

The summary and the index are written at the start, about once a minute, and at the end. A scan that could not
be read is tried again by the next run. A full disk stops a run, as every later scan would fail too, and
Ctrl-C stops it with exit status 130. A second run into the same folder is refused while the first is alive,
on file systems that have locks.

Without `--workers`, scans run in the command's own process, and a crash ends the run. On a cluster, the run
stops if every worker stays paused for memory for 30 seconds.

For the review, a volume is an outlier if it lies three robust standard deviations from the median of five or
more scans of its contrast.
"""
