"""SparseVM, and VoxelMorph, its dense baseline."""
