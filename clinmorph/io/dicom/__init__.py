"""DICOM: files to frames, frames to series, a series to a volume.

Files are told by content. Slices are placed by their positions and orientations, never by file name, instance
number or slice thickness, and their spacing may change by up to 4.5-fold. Rescaling, lookup tables, padding
and inverted grey scales are applied, and window settings are ignored. RLE, deflate, JPEG, JPEG-LS and JPEG
2000 are read. Reports and second copies of a slice are passed over.

A series' volumes are told apart by echo, time point and image type, shortest echo first, and then by settings
such as the b-value, in the order of acquisition.

Two files are of different patients if both state an id, a name or a date of birth, and not the same one.
These are never shown or stored.
"""
