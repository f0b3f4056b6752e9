"""`--method auto`: the tissue network, and the refinement that it guides."""
