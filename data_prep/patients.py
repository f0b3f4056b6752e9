"""The MONAI transforms that make a healthy, labelled T1 head look like a patient's scan."""

from data_prep.synthesis.anatomy import RandAnatomyd, RandAtrophyd, RandHydrocephalusd
from data_prep.synthesis.contrasts import RandContrastd, RandSkullStripd
from data_prep.synthesis.cranium import RandCranialSlabsd
from data_prep.synthesis.heads import SplitTissuesd
from data_prep.synthesis.lesions import RandCavityd, RandInfarctd, RandWhiteMatterLesionsd
from data_prep.synthesis.slabs import RandSlabsd
from data_prep.synthesis.tumours import RandTumourd
from data_prep.training.teacher import AddTeacherd

__all__ = [
    "AddTeacherd",
    "RandAnatomyd",
    "RandAtrophyd",
    "RandCavityd",
    "RandContrastd",
    "RandCranialSlabsd",
    "RandHydrocephalusd",
    "RandInfarctd",
    "RandSkullStripd",
    "RandSlabsd",
    "RandTumourd",
    "RandWhiteMatterLesionsd",
    "SplitTissuesd",
]
