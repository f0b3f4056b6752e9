"""FlowReg: an affine network, then a flow network on axial slices."""
