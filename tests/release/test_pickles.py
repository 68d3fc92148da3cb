"""A pickle names nothing of ours but `const._unpickle`, so modules may move without breaking it."""

import copy
import io
import pickle

import numpy as np
import pytest

import const

X = np.arange(24.0).reshape(2, 3, 4) % 5


class Strict(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] != "const" or (module, name) == ("const", "_unpickle")
        return super().find_class(module, name)


def packed():
    tensor = const.Tensor(X)
    assert tensor.nnz
    return tensor


CASES = {
    "coordinates": (lambda: const.Tensor(X), lambda tensor: tensor.to_numpy()),
    "levels": (packed, lambda tensor: tensor.to_numpy()),
    "kernel": (lambda: const.compile("ijk->ji", format="dense"), lambda kernel: kernel(const.Tensor(X))),
    "cp": (lambda: const.cp_als(X, 2, 2, seed=0), lambda cp: [*cp.weights, *cp.factors[1].flat, *cp.fits]),
    "tucker": (lambda: const.tucker(X, 2, 2, seed=0), lambda t: [*t.core.flat, *t.factors[1].flat, *t.fits]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_names_no_private_module(name):
    make, contents = CASES[name]
    original = make()
    data = [pickle.dumps(original, protocol) for protocol in (0, 2, 5)]
    for again in [*(Strict(io.BytesIO(each)).load() for each in data), copy.deepcopy(original)]:
        assert type(again) is type(original)
        np.testing.assert_array_equal(contents(again), contents(original))
