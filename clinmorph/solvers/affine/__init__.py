"""The affine step that starts every method.

Starts near the header's pose, and all 24 ways to lie along the scanner's axes, are fitted to the head's
outline by correlation ratio, and ranked by local correlation in the brain. The best is restarted nearby and
polished. If its fit is not convincing, 144 other poses follow. A pose that contradicts the header must be
clearly better to win.

Slices of alternating brightness are evened first. Poses are compared by their fit where the scan has data, so
that part of a stack keeps its size.
"""
