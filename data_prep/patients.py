"""The MONAI transforms that make a healthy, labelled T1 head look like a patient's scan."""

from data_prep.anatomy import RandAnatomyd, RandAtrophyd
from data_prep.contrasts import RandContrastd, RandSkullStripd
from data_prep.heads import SplitTissuesd
from data_prep.lesions import RandCavityd, RandInfarctd, RandWhiteMatterLesionsd
from data_prep.slabs import RandSlabsd
from data_prep.teacher import AddTeacherd
from data_prep.tumours import RandTumourd

__all__ = [
    "AddTeacherd",
    "RandAnatomyd",
    "RandAtrophyd",
    "RandCavityd",
    "RandContrastd",
    "RandInfarctd",
    "RandSkullStripd",
    "RandSlabsd",
    "RandTumourd",
    "RandWhiteMatterLesionsd",
    "SplitTissuesd",
]
