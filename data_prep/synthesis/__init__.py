"""MONAI transforms that make a sick, thick-slice head from a labelled one."""
