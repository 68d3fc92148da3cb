"""Attention over the edges of a graph in plain PyTorch, and as einsums with PyTorch between them.

Each way takes queries, keys and values of shape (nodes, heads, width). All that depends on the graph alone is prepared
beforehand, and no way takes a gradient through the maximum that steadies its softmax.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import const


def ways(graph: Any) -> dict[str, Callable[..., Any]]:
    import torch

    (i, j), n, csr = graph.indices(), len(graph), graph.to_sparse_csr()
    by_column = torch.argsort(j * n + i)
    transposed = graph.t().coalesce().to_sparse_csr()

    def softmax(scores: Any) -> Any:
        """Over the edges into each node. The scores have a row for each edge."""
        zeros = scores.new_zeros(n, scores.shape[1])
        best = zeros.scatter_reduce(0, i[:, None].expand_as(scores), scores.detach(), "amax", include_self=False)
        weights = (scores - best.index_select(0, i)).exp()
        return weights / zeros.index_add(0, i, weights).index_select(0, i)

    def by_edges(q: Any, k: Any, v: Any) -> Any:
        shares = softmax((q.index_select(0, i) * k.index_select(0, j)).sum(-1))
        return torch.zeros_like(v).index_add_(0, i, shares[..., None] * v.index_select(0, j))

    def times(values: Any, x: Any, transposes: bool = False) -> Any:
        like, values = (transposed, values[by_column]) if transposes else (csr, values.contiguous())
        return torch.sparse_csr_tensor(like.crow_indices(), like.col_indices(), values, (n, n)) @ x

    def sampled(x: Any, y: Any) -> Any:
        return torch.sparse.sampled_addmm(csr, x, y.t(), beta=0).values()

    class Scores(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, q: Any, k: Any) -> Any:
            ctx.save_for_backward(q, k)
            return sampled(q, k)

        @staticmethod
        def backward(ctx: Any, gradient: Any) -> tuple[Any, Any]:
            return times(gradient, ctx.saved_tensors[1]), times(gradient, ctx.saved_tensors[0], transposes=True)

    class Spread(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, shares: Any, v: Any) -> Any:
            ctx.save_for_backward(shares, v)
            return times(shares, v)

        @staticmethod
        def backward(ctx: Any, gradient: Any) -> tuple[Any, Any]:
            shares, v = ctx.saved_tensors
            return sampled(gradient := gradient.contiguous(), v), times(shares, gradient, transposes=True)

    def by_matrices(q: Any, k: Any, v: Any) -> Any:
        q, k, v = (x.transpose(0, 1).contiguous().unbind() for x in (q, k, v))
        shares = softmax(torch.stack([*map(Scores.apply, q, k)], 1))
        return torch.stack([*map(Spread.apply, shares.unbind(1), v)], 1)

    edges = const.Tensor(([1.0] * len(i), (range(len(i)), i.numpy(), j.numpy())), (len(i), n, n)).astype("f4")

    def by_einsums(q: Any, k: Any, v: Any) -> Any:
        shares = softmax(const.einsum("eij,ihd,jhd->eh", edges, q, k, format="dense"))
        return const.einsum("eij,eh,jhf->ihf", edges, shares, v)

    return {"PyTorch, by edges": by_edges, "PyTorch, CSR for each head": by_matrices, "separate einsums": by_einsums}
