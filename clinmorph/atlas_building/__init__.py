"""`clinmorph atlas build`: an atlas from a labelled cohort."""
