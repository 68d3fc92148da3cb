import ctypes
import itertools
import pickle
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

from const import Error
from const.dialects.levels import COMPRESSED, DENSE
from const.native import machine
from const.storage import packing, survey
from const.storage.arrays import INT32, INT64, index_type, value_type, widest
from const.storage.formats import Coo, Format
from const.storage.memory import allocate
from const.storage.packing import convert, pack, unpack
from const.tracing import untraced


@pytest.fixture(autouse=True, params=["in C", "in NumPy"])
def few(request, monkeypatch):
    """Small tensors are packed and checked in NumPy, unless the bound is lowered."""
    if request.param == "in C":
        monkeypatch.setattr(packing, "FEW", 0)
        monkeypatch.setattr(survey, "FEW", 0)
    else:
        survey.library.cache_clear()


TYPES = [np.dtype(name) for name in ("f4", "f8", "c8", "c16", "i4", "i8")]
F64 = np.dtype("f8")


def random_coo(shape, n, dtype=F64, seed=0):
    rng = np.random.default_rng(seed)
    coords = tuple(rng.integers(0, extent, n).astype(index_type(extent)) for extent in shape)
    values = rng.integers(-3, 4, n) + (1j * rng.integers(-3, 4, n) if dtype.kind == "c" else 0)
    return Coo(shape, coords, values.astype(dtype))


def tree_format(layout, dtype=F64, index=INT64):
    return Format(tuple(layout), (COMPRESSED,) * len(layout), dtype, index)


def dense(coo):
    array = np.zeros(coo.shape, coo.values.dtype)
    np.add.at(array, coo.coords, coo.values)
    return array


def walked(packed):
    """Reads the levels as a kernel does, and checks their invariants on the way."""
    format, nodes = packed.format, [()]
    for mode, kind, pos, crd in zip(format.layout, format.levels, packed.pos, packed.crd):
        if kind == DENSE:
            assert pos is None and crd is None
            nodes = [(*path, c) for path in nodes for c in range(packed.shape[mode])]
        else:
            assert pos.dtype == crd.dtype == format.index
            assert (len(pos), pos[0], pos[-1]) == (len(nodes) + 1, 0, len(crd))
            nodes = [(*path, c) for p, path in enumerate(nodes) for c in crd[pos[p] : pos[p + 1]].tolist()]
    assert nodes == sorted(set(nodes)) and len(nodes) == len(packed.values) and packed.values.dtype == format.dtype
    array = np.zeros(packed.shape, format.dtype)
    for path, value in zip(nodes, packed.values):
        array.transpose(format.layout)[path] = value
    return array


def assert_sorted_and_summed(coo, layout, threads):
    order = np.lexsort([coo.coords[mode] for mode in reversed(layout)])
    coords = np.array(coo.coords)[:, order]
    fresh = np.r_[True, (coords[:, 1:] != coords[:, :-1]).any(axis=0)]
    sums = np.zeros(fresh.sum(), widest(coo.values.dtype))
    np.add.at(sums, fresh.cumsum() - 1, coo.values[order])
    result = unpack(pack(coo, tree_format(layout, coo.values.dtype), threads))
    np.testing.assert_array_equal(result.coords, coords[:, fresh])
    np.testing.assert_array_equal(result.values, sums.astype(coo.values.dtype))


@pytest.mark.parametrize("levels", list(itertools.product((DENSE, COMPRESSED), repeat=3)))
@pytest.mark.parametrize("shape, n", [((4, 5, 6), 0), ((4, 5, 6), 1), ((7, 5, 6), 9), ((4, 5, 6), 300), ((3, 0, 2), 0)])
def test_every_mix_of_levels_in_every_layout(levels, shape, n):
    coo = random_coo(shape, n)
    for layout, index in zip(itertools.permutations(range(3)), itertools.cycle((INT32, INT64))):
        packed = pack(coo, Format(layout, levels, F64, index), 1)
        np.testing.assert_array_equal(walked(packed), dense(coo))
        np.testing.assert_array_equal(dense(unpack(packed)), dense(coo))
        for other in itertools.product((DENSE, COMPRESSED), repeat=3):
            np.testing.assert_array_equal(walked(convert(packed, Format(layout, other, TYPES[3], INT32))), dense(coo))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("threads", [1, 3])
def test_every_value_type(dtype, threads):
    assert_sorted_and_summed(random_coo((300, 40, 50), 100_000, dtype), (2, 0, 1), threads)


@pytest.mark.parametrize(
    "shape",
    [(1,), (9,), (2**62,), (2, 2**62), (2**32, 2**32), (2**22,) * 3, (2**62,) * 4, (3,) * 32, (2**40, 1, 5) * 10],
)
@pytest.mark.parametrize("n", [2, 513, 70_000])
def test_keys_of_any_width(shape, n):
    rng = np.random.default_rng(1)
    # Few distinct coordinates in each mode, so that the later words of a key decide too.
    coords = tuple(rng.choice(np.r_[rng.integers(0, extent, 40), extent - 1], n) for extent in shape)
    assert_sorted_and_summed(Coo(shape, coords, rng.random(n)), rng.permutation(len(shape)).tolist(), 2)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_skewed_duplicates_add_up_in_the_order_given(threads):
    rng = np.random.default_rng(2)
    coords = tuple((2.0 ** rng.uniform(-30, 30, 200_000)).astype(np.int32) for _ in range(2))
    values = (rng.normal(size=200_000) * 10 ** rng.uniform(0, 9, 200_000)).astype("f4")
    assert_sorted_and_summed(Coo((2**30, 2**30), coords, values), (0, 1), threads)


@pytest.mark.parametrize("place", [1, 511, 512, 513, 49_999, 50_000, 50_001, 99_999])
def test_a_single_entry_out_of_order_is_noticed(place):
    flat = np.arange(100_000)
    flat[[place - 1, place]] = place, place - 1
    assert_sorted_and_summed(Coo((100, 1000), np.divmod(flat, 1000), flat * 1.0), (0, 1), 2)


def test_sorted_entries_are_not_moved_and_zeros_stay():
    coo = Coo((200, 200), np.divmod(np.arange(40_000), 200), np.arange(40_000.0) % 3)
    assert pack(coo, tree_format((0, 1)), 1).values is coo.values


def test_duplicates_add_up_in_the_target_type():
    coo = Coo((1,), (np.zeros(4, int),), np.full(4, 2**30, np.int32))
    assert pack(coo, tree_format((0,), INT64), 1).values.tolist() == [2**32]


@pytest.mark.parametrize("values", [[], [2.0], [2.0, 3.0]])
def test_order_zero(values):
    assert unpack(pack(Coo((), (), np.array(values)), tree_format(()), 1)).values.tolist() == [sum(values)]


def test_refusals():
    huge = random_coo((2**40, 2**40), 10)
    with pytest.raises(Error, match="needs 64-bit indices"):
        pack(huge, tree_format((0, 1), index=INT32), 1)
    for levels in [(DENSE, COMPRESSED), (COMPRESSED, DENSE), (DENSE, DENSE)]:
        with pytest.raises(Error, match="cannot allocate the dense levels"):
            pack(huge, Format((0, 1), levels, F64, INT64), 1)
    with pytest.raises(Error, match="coordinate 3 in mode 0, outside its extent 3"):
        pack(Coo((3,), (np.array([3]),), np.ones(1)), tree_format((0,)), 1)


def test_a_failed_allocation_in_c_is_an_error(monkeypatch):
    monkeypatch.setattr(packing._library(), "sort", lambda *arguments: 0)
    with pytest.raises(Error, match="out of memory"):
        untraced(pack)(random_coo((9, 9), 50_000), tree_format((0, 1)), 1)


def test_struct_points_at_the_arrays_even_after_pickling():
    first = pack(random_coo((4, 5), 9), Format((1, 0), (DENSE, COMPRESSED), F64, INT32), 1)
    assert first.struct is first.struct
    for packed in (first, pickle.loads(pickle.dumps(first))):
        pointers = (0, packed.pos[1].ctypes.data, 0, packed.crd[1].ctypes.data, packed.values.ctypes.data)
        assert struct.unpack("2q5P", packed.struct) == (4, 5, *pointers)
        assert ctypes.c_double.from_address(pointers[-1]).value == first.values[0]


@pytest.mark.parametrize("index", [INT32, INT64])
def test_is_canonical_agrees_with_its_definition(index):
    rng, verdicts = np.random.default_rng(3), []
    for _ in range(600):
        rows, extent = rng.choice([1, 3, 20, 1100]), 4
        cells = rng.random((rows, extent)) < rng.choice([0.002, 0.2, 0.9])
        pos, crd = np.r_[0, cells.sum(axis=1).cumsum()].astype(index), cells.nonzero()[1].astype(index)
        if len(victim := (pos, crd)[rng.integers(2)]):
            victim[rng.integers(len(victim))] += rng.integers(-2, 3)
        valid = pos[0] == 0 and pos[-1] == len(crd) and (np.diff(pos) >= 0).all() and np.isin(crd, range(extent)).all()
        valid = valid and (np.diff(np.repeat(np.arange(rows), np.diff(pos)) * extent + crd) > 0).all()
        assert survey.is_canonical(pos, crd, extent) == valid
        verdicts.append(valid)
    assert 100 < sum(verdicts) < 500


def test_a_negative_32_bit_coordinate_is_not_within_a_huge_extent():
    assert not survey.is_canonical(np.array([0, 1], INT32), np.array([-1], INT32), 2**40)


@pytest.mark.parametrize(
    "given, held",
    [("?", "i4"), ("i1", "i4"), ("u2", "i4"), ("u4", "i8"), ("u8", "f8"), ("f2", "f4"), (">f8", "f8"), ("q", "i8")],
)
def test_value_types_widen(given, held):
    assert value_type(given) == np.dtype(held)


@pytest.mark.parametrize("dtype", [object, "U3", "M8[s]", "m8[s]", "i4,i4"])
def test_other_value_types_are_refused(dtype):
    with pytest.raises(Error, match="not supported"):
        value_type(dtype)


@pytest.mark.parametrize("shape", [(2**40,), (2**62,) * 32, (1,) * 70, (0, 2**62, 2**62)])
def test_allocate_refuses(shape):
    with pytest.raises(Error, match="cannot allocate the result"):
        allocate(shape, F64, "the result")


def test_allocate_respects_a_control_group(tmp_path, monkeypatch):
    (tmp_path / "outer" / "inner").mkdir(parents=True)
    (tmp_path / "outer" / "memory.max").write_text(f"{1 << 29}\n")
    (tmp_path / "outer" / "inner" / "memory.max").write_text("max\n")
    monkeypatch.setattr(machine, "GROUPS", str(tmp_path))
    monkeypatch.setattr(machine, "_groups", lambda: [["", "/outer/inner"]])
    monkeypatch.setattr(machine, "memory", machine.memory.__wrapped__)
    assert allocate((1 << 22,), F64, "it").shape == (1 << 22,)
    with pytest.raises(Error, match=r"needs 1\.0 GiB of memory, and the machine allows 512\.0 MiB"):
        allocate((1 << 27,), F64, "it")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("name", ["packing.c", "survey.c"])
def test_the_c_compiles_without_warnings(compiler, name):
    if not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    shared, source = (Path(packing.__file__).with_name(each) for each in ("columns.c", name))
    subprocess.run(
        [compiler, "-Wall", "-Wextra", "-Werror", "-fopenmp", "-fsyntax-only", "-include", shared, source], check=True
    )
