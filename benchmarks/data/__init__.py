"""The operands of the benchmarks: random tensors, graphs and meshes, and the reference workloads."""
