"""A running kernel heeds the signals that Python handles."""

import pytest
from processes import script

# Complete graphs on six vertices, in a graph that has about 10^16 of them. The kernel would run for months.
ENDLESS = """
    import itertools, os, signal, threading, numpy as np, const
    from const.jit import kernels
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pairs = ["".join(pair) for pair in itertools.combinations("abcdef", 2)]
    A = const.Tensor(np.random.default_rng(0).random((800, 800)) < 0.9)
    run = kernels.call
    def interrupted(*given):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        return run(*given)
    kernels.call = interrupted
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
