"""Writes graph.npz: 10,000 vertices in groups of many sizes, with half of the edges within each group."""

import numpy as np
import scipy.sparse

import const

rng = np.random.default_rng(0)
groups = [rng.choice(10_000, size, replace=False) for size in np.minimum(3 * rng.zipf(1.9, 1500), 90)]
edges = np.hstack([np.reshape(np.meshgrid(group, group), (2, -1)) for group in groups])
rows, columns = edges[:, (edges[0] > edges[1]) & (rng.random(edges.shape[1]) < 0.5)]
graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(10_000, 10_000)).sign()
const.write("graph.npz", graph)
