"""--differentiate against finite differences of the dense network."""

import numpy as np
import oracle
import pytest

import const
from const import calls, requests
from const.dialects.parser import parse
from const.passes import manager
from const.tensor import wrapped

NETWORKS = [
    "R(i,r) = A(i,j,k) * B(j,r) * C(k,r)",
    "W(i,k) = B(i,j) * B(j,k)\nR(i) = W(i,k) * W(k,i) - 2 * B(i,j) * conj(C(j,i))",
    "R(i) = B(i,j) * v(i)",
    "W(i,j) = B(i,j) + v(j)\nR() = W(i,j) * conj(W(i,j))",
    "R(i,r) = A(i,j,k) / (B(j,s) * conj(C(k,s))) * B(j,r)",
    "R(i,j) = 3 * conj(B(i,j)) / v(j)",
]


@pytest.mark.parametrize("kind", ["f64", "c128"])
@pytest.mark.parametrize("text", NETWORKS)
def test_gradients(text, kind):
    rng, plain = np.random.default_rng(0), parse(text)

    def random(order):
        return rng.uniform(1, 2, (3,) * order) + (1j * rng.random((3,) * order) if kind == "c128" else 0)

    declared = [
        f"tensor {t.name} : {'sparse' if t.name in 'AR' else 'dense'}({', '.join('?' * t.order)}) type({kind})"
        for t in (*plain.inputs, *plain.results)
    ]
    network = parse("\n".join([*declared, text]))
    arrays = {t.name: random(t.order) * (rng.random((3,) * t.order) < (0.6 if t.sparse else 1)) for t in network.inputs}
    weights = random(network.results[0].order)
    for wrt, array in arrays.items():
        gradient = manager.apply(manager.create("differentiate", f"wrt={wrt}"), network, print)
        assert gradient.inputs[-1].name == "dR"
        operands = [const.Tensor(x) if t.sparse else x for t in gradient.inputs for x in [arrays.get(t.name, weights)]]
        request = requests.checked(str(gradient), "<gradient>", "auto", "auto")._replace(always_compile=kind == "f64")
        got, want = oracle.dense(wrapped(calls.evaluate(request, operands, 1))), np.zeros_like(array)
        for place in zip(*array.nonzero()):
            for direction in (1, 1j) if kind == "c128" else (1,):
                step = np.zeros_like(array)
                step[place] = 1e-6 * direction
                after, before = (oracle.evaluate(network, arrays | {wrt: array + s}) for s in (step, -step))
                want[place] += direction * np.vdot(weights, after - before).real / 2e-6
        np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-6)


def test_a_stored_zero_is_in_the_pattern():
    b = const.Tensor(([0.0, 5.0], ([0, 1], [1, 0])), shape=(2, 2))
    got = const.compile("dB(i,j) = dR(i) * x(j) * pattern(B(i,j))")(np.array([1.0, 2]), np.array([3.0, 4]), b)
    assert got.to_numpy().tolist() == [[0, 4], [6, 0]]
