"""What a Tensor does besides einsum: arithmetic and indexing, on sparse data in this process."""
