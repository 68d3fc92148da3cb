"""A local Dask cluster, small tensors to spread over it, and the means to see what it did with them."""

import numpy as np
import scipy.sparse
from distributed import LocalCluster

import const
from const.distributed.partitioned import Partitioned


def random(shape, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) * (rng.random(shape) < density)


X = random((12, 9, 9))
X[3] = X[:, 4] = 0
B, C = random((9, 3), 1, 1), random((9, 3), 1, 2)


def cluster(workers, processes=False):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=processes, dashboard_address="127.0.0.1:0", **options
    )


def lines(x, base=1):
    """In no order, so that every range of bytes holds entries of every partition."""
    coords = np.random.default_rng(0).permutation(np.argwhere(x))
    return [f"{' '.join(map(str, at + base))} {x[tuple(at)]}\n" for at in coords]


def gathered(x):
    if isinstance(x, Partitioned):
        x = const.einsum("...->...", x)
    return x.to_numpy() if isinstance(x, const.Tensor) else x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)


def spy(monkeypatch, owner, name):
    """The arguments and the result of each call."""
    calls, real = [], getattr(owner, name)

    def recording(*args, **options):
        calls.append((args, result := real(*args, **options)))
        return result

    monkeypatch.setattr(owner, name, recording)
    return calls
