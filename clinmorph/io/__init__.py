"""Reading and writing images, transforms and tables.

A reader's `source` is a path, a nibabel image, or an `Input`, which also picks a series and a volume.
`read_scan` gives a `Scan`, with float32 `data`, its `grid`, `thickness_mm`, `weights` and `warnings`. The
other readers issue their warnings as Python's, or pass each to `warn`.

The formats are read as follows. `clinmorph.io.dicom` has DICOM's rules.

- NIfTI's compression is told by content. Its metres and microns are converted, unless the numbers already
  span 50 to 1,000, as a head does in millimetres. An sform and a qform that lie over 0.5 mm apart give a
  warning.
- Analyze gets SPM's origin, scale factor and `.mat` file. NRRD and MetaImage get their stated unit of length.
- A file does not tell left from right if it is Analyze without a `.mat` file of SPM2 or later, NIfTI with
  neither form or with forms that mirror each other, or NRRD, MetaImage or MGH with no anatomical orientation.
  `orientation` then holds for every such input, and a mask that was drawn on one follows it voxel for voxel.
  The outputs state the orientation, so a viewer may not lay them over the original.
- A zip with another compression than deflate, or with further archives inside, must be unpacked first.
- A picture, or a file with one slice, is 2D, and has the world that SimpleITK gives it: x runs along the rows
  and y down the columns, at the stated pixel size or else 1 mm. Colour is read as luminance, and a JPEG's
  EXIF rotation is ignored.
- Voxels that are NaN or infinite count as not acquired, and complex numbers give their magnitude.
- A mask must lie on its image's voxels to a tenth of a voxel. A cropped one that starts at the first voxel is
  refused, since a script that cuts an array and keeps its header gives that. Graded whole numbers that reach
  100, 255, 1,000, 10,000, 32,767 or 65,535 are probabilities. Any other scale is refused.
- A table may have commas, semicolons or tabs, a title above its header, and decimal commas. A Windows code
  page is guessed, with a warning.

An input past a limit is refused before memory is set aside for it:

- 2^28 voxels in one volume, or in all of an NRRD, MetaImage or deflated DICOM file, whose header may have 32
  MiB;
- 2^32 voxels in all volumes of a NIfTI, Analyze or MGH file, with 32 MiB of other data before or after them;
- 178,956,970 pixels in a picture;
- 2 GiB and 50,000 files in a zip, and folders 64 deep;
- 256 MiB in a table, and 16 MiB, nested 32 deep, in a `.mrk.json` file.
"""

from clinmorph.io.images import read_image, read_labels, read_mask, read_scan
from clinmorph.io.inputs import Input
from clinmorph.io.nifti import write_image

__all__ = ["Input", "read_image", "read_labels", "read_mask", "read_scan", "write_image"]
