# After sparsevm.yaml: SparseVM with the sparse mean squared error. Its values are far smaller than SLCC's.
output: runs/sparsevm_smse
model:
  init_args:
    similarity: smse
    similarity_weight: 10.0
    gain_window_mm: 60.0
card:  # in place of sparsevm.yaml's, which describes SLCC and the shipped weights
  summary: SparseVM, trained with the sparse mean squared error. That loss assumes the atlas's contrast, T1.
  data: [ixi, head-labels, stroke-shapes, ljubljana]
