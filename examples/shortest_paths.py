"""Finds the shortest paths between all nodes of a graph, by squaring its matrix in the min-plus semiring.

With no file, the graph is that of the characters of Les Misérables, from D. E. Knuth's Stanford GraphBase (1993). An
edge is the shorter the more often two characters meet. That needs NetworkX: pip install networkx
"""

import argparse

import numpy as np

import const


def les_miserables():
    import networkx

    graph = networkx.les_miserables_graph()
    return const.Tensor(networkx.to_scipy_sparse_array(graph).astype(float).power(-1)), list(graph)


def distances(edges):
    """An absent entry is infinitely far, and a stored 0 is a path of no length."""
    nodes = np.arange(edges.shape[0])
    loopless = edges.coords[0] != edges.coords[1]
    lengths = np.append(edges.data[loopless], np.zeros(len(nodes)))
    paths = const.Tensor((lengths, [np.append(ends[loopless], nodes) for ends in edges.coords]), edges.shape)
    for _ in range(len(nodes).bit_length()):  # each round doubles the number of edges that a path may have
        paths = const.einsum("ij,jk->ik", paths, paths, semiring="min_plus")
    return paths


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", nargs="?", help="a square matrix of lengths, in any file that const.read takes")
    options = parser.parse_args()
    try:
        edges, names = (const.Tensor(const.read(options.graph)), None) if options.graph else les_miserables()
    except const.Error as error:
        parser.exit(1, f"{error}\n")
    if edges.ndim != 2 or edges.shape[0] != edges.shape[1] or not edges.nnz or (edges.data < 0).any():
        parser.exit(1, "the graph must be a square matrix with some entries, none of them negative\n")

    paths = distances(edges)
    ends = [column[paths.data.argmax()] for column in paths.coords]
    print(f"paths: {len(paths.data)} of mean length {paths.data.mean():.6f}")
    print(f"longest: {paths.data.max():.6f} from", " to ".join(str(names[n] if names else n) for n in ends))


if __name__ == "__main__":
    main()
