"""A batch of fibers needs little of a thread's stack."""

from processes import script


def test_a_batch_of_long_rows_runs_on_a_small_stack():
    text = """
        import numpy as np, const
        rng = np.random.default_rng(0)
        T = rng.random((80, 60, 70)) * (rng.random((80, 60, 70)) < 0.1)
        B, C = rng.random((60, 300)), rng.random((70, 300))
        network = '''
            tensor T : sparse(?, ?, ?)
            tensor B : dense(?, 300)
            tensor C : dense(?, 300)
            W(i,j,z) = T(i,j,k) * C(k,z) loops(i,j,k,z)
            R(i,y,z) = W(i,j,z) * B(j,y) loops(i,j,y,z)
        '''
        kernel = const.compile(network, threads=4, format="dense")
        got = kernel(const.Tensor(T), B, C)
        want = np.einsum("ijk,jy,kz->iyz", T, B, C, optimize=True)
        print("_batch_multiply" in kernel.c_source, np.allclose(got, want))
    """
    assert script(text, OMP_STACKSIZE="64K").split() == ["True", "True"]
