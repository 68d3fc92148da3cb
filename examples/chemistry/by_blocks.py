"""residual.tn without CoNST, as a loop over blocks with BLAS, for comparison."""

import numpy as np


class BlockResidual:
    """Does all that does not depend on the amplitudes once. The amplitudes are a matrix for each pair i <= j."""

    def __init__(self, pnos, K, Δ, f, S):
        self.pnos = pnos
        self.K, self.Δ = self.blocks(K), self.blocks(Δ)
        f, counts = f.to_numpy(), pnos | {(j, i): n for (i, j), n in pnos.items()}

        # A term f S T Sᵀ takes two products. The second ones of a pair are joined into one, by stacking their operands.
        self.terms, self.stacked = {}, {}
        for (i, j), n in counts.items():
            dense = S[i, j].to_numpy()
            overlaps = {k: dense[k, :n, : counts[k, j]] for k in np.flatnonzero(f[i]).tolist() if (k, j) in counts}
            if overlaps:
                self.terms[i, j] = [((k, j), overlap.T.copy()) for k, overlap in overlaps.items()]
                self.stacked[i, j] = np.hstack([f[i, k] * overlap for k, overlap in overlaps.items()])

    def blocks(self, tensor):
        """The matrix of each pair i <= j in a tensor over PNOs."""
        return {pair: tensor[pair].to_numpy()[:n, :n].copy() for pair, n in self.pnos.items()}

    def __call__(self, T):
        both = T | {(j, i): t.T for (i, j), t in T.items()}
        G = {
            pair: self.stacked[pair].dot(np.concatenate([both[other].dot(overlap) for other, overlap in terms]))
            for pair, terms in self.terms.items()
        }
        R = {pair: self.K[pair] + self.Δ[pair] * t for pair, t in T.items()}
        for (i, j), g in G.items():
            if i <= j:
                R[i, j] -= g
            if j <= i:
                R[j, i] -= g.T
        return R
