"""Other registration tools, each run in a process of its own so that it may live in another environment.

A peer is a function of (threads, settings), run in a folder that holds `fixed.nii` (the scan at 1.5 mm),
`moving.nii` (the atlas) and `mask.nii` (the atlas's brain, with a margin). The peer writes `field.nii`, its
whole transform as an ITK displacement field, and returns the seconds that its search alone took.
"""

PEERS = {
    "greedy": "Greedy, tuned",
    "ants": "ANTs SyN, cross-correlation",
    "demons": "Demons",
    "elastix": "elastix B-splines",
    "niftyreg": "NiftyReg B-splines",
    "convexadam": "ConvexAdam",
}
