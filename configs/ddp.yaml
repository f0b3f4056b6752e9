# After a recipe: one process for each GPU. The batch of a step is batch_size x devices x num_nodes.
trainer:
  accelerator: gpu
  devices: -1  # all of this node's; --devices N takes fewer
  num_nodes: 1
  strategy: ddp
  precision: bf16-mixed  # becomes 16-mixed on GPUs without bfloat16
