# After sparsevm.yaml: SparseVM with the sparse mean squared error. Its values are far smaller than SLCC's.
output: runs/sparsevm_smse
model:
  init_args:
    similarity: smse
    similarity_weight: 10.0
