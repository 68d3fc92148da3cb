"""What a cluster or a shell does to a process: bound threads, small stacks and signals."""

import os
import signal
import subprocess
import sys
import textwrap
import time

import numpy as np
import pytest

from const.native import blas


def script(text, **settings):
    env = {key: value for key, value in os.environ.items() if not key.startswith("OMP_")} | settings
    command = [sys.executable, "-c", textwrap.dedent(text)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=env)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores to bind to")
@pytest.mark.parametrize("settings", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
@pytest.mark.parametrize("loader", ["load()", "ThreadPoolExecutor().submit(load).result()"])
def test_binding_leaves_every_core_in_use(settings, loader):
    text = f"""
        import os
        from concurrent.futures import ThreadPoolExecutor
        from const.native import threads, toolchain
        def load():
            return toolchain.load('int team(void) {{ int n = 0; _Pragma("omp parallel") n = 1; return n; }}')
        {loader}.team()
        mask = ThreadPoolExecutor(initializer=threads.unbind).submit(os.sched_getaffinity, 0).result()
        print(threads.count(None), len(mask))
    """
    assert script(text, **settings).split() == [str(len(os.sched_getaffinity(0)))] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds threads")
def test_the_cores_of_a_bound_thread_are_those_of_all_places():
    text = """
        import os
        from const.native import threads, toolchain
        toolchain.load('int team(void) { int n = 0; _Pragma("omp parallel") n = 1; return n; }').team()
        places = threads._places
        threads._places = lambda openmp: [*places(openmp), frozenset({10_000})]
        print(threads.count(None))
    """
    assert int(script(text, OMP_PLACES="threads")) == len(os.sched_getaffinity(0)) + 1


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


# Complete graphs on six vertices, in a graph that has about 10^16 of them. The kernel would run for months.
ENDLESS = """
    import itertools, os, signal, threading, numpy as np, const
    from const.jit import kernels
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pairs = ["".join(pair) for pair in itertools.combinations("abcdef", 2)]
    A = const.Tensor(np.random.default_rng(0).random((800, 800)) < 0.9)
    run = kernels.CompiledKernel._run
    def interrupted(*given):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        run(*given)
    kernels.CompiledKernel._run = interrupted
    def endless(result, threads):
        format = "sparse" if result else "dense"
        const.einsum(f"{','.join(pairs)}->{result}", *[A] * 15, schedule="nary", threads=threads, format=format)
"""


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("result", ["", "fa"])
def test_ctrl_c_stops_a_kernel_and_frees_its_memory(result, threads):
    text = f"""{ENDLESS}
    import ctypes
    class Usage(ctypes.Structure):
        _fields_ = [(f"n{{n}}", ctypes.c_size_t) for n in range(10)]
    (usage := ctypes.CDLL(None).mallinfo2).restype = Usage
    for attempt in range(4):
        try:
            endless({result!r}, {threads})
        except KeyboardInterrupt:
            print(usage().n4 + usage().n7)  # bytes in use, mapped and on the heap
    """
    _, second, _, last = map(int, script(text).split())
    assert last - second < 20_000


def test_a_kernel_goes_on_after_a_handler_that_returns():
    text = f"""{ENDLESS}
    heard = []
    def third_time(*_):
        heard.append(1)
        if len(heard) == 3:
            raise SystemExit(print("stopped"))
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    signal.signal(signal.SIGINT, third_time)
    endless("", 2)
    """
    assert script(text) == "stopped\n"


def test_skewed_entries_are_packed_on_a_small_stack():
    text = """
        import numpy as np, const
        import scipy.sparse
        rng, n = np.random.default_rng(0), 2_000_000
        rows, columns = rng.integers(0, 64, n) << 14, (2 ** (30 * rng.random(n) ** 4)).astype(np.int64)
        A = scipy.sparse.coo_array((np.ones(n), (rows, columns)), shape=(1 << 20, 1 << 31))
        print(int(const.einsum("ij,ij", A, A, threads=4)), int((A.tocsr().data ** 2).sum()))
    """
    got, want = script(text, OMP_STACKSIZE="64K").split()
    assert got == want


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_temporary_folder(tmp_path, number):
    temporary, compiler, started = tmp_path / "tmp", tmp_path / "cc", tmp_path / "started"
    temporary.mkdir()
    compiler.write_text(f'#!/bin/sh\n: > "$TMPDIR/part.o"\n: > "{started}"\nexec sleep 60\n')
    compiler.chmod(0o700)
    (tmp_path / "a.tns").write_text("1 1 2.0\n2 2 3.0\n" * 100_000)
    command = [sys.executable, "-c", "from const.tools import launch; launch.run()", "ij->i", "a.tns", "--explain"]
    env = os.environ | {"TMPDIR": str(temporary), "CC": str(compiler)}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, start_new_session=True) as tool:
        while not started.exists():
            assert tool.poll() is None
            time.sleep(0.01)
        assert list(temporary.iterdir())
        os.killpg(tool.pid, number)
        tool.communicate(timeout=60)
    assert not list(temporary.iterdir())


def test_the_blas_of_numpy_can_be_limited():
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("this NumPy is no wheel with OpenBLAS")
    with blas.limited(1):
        assert {library.get_num_threads() for library in blas._libraries()} == {1}
