"""What a Tensor does besides einsum: arithmetic, reductions and indexing, on sparse data in this process."""
