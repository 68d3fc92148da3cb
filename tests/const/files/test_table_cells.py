"""Distinct keys never merge, equal ones never split, categories keep their order, and no integer is rounded."""

import datetime as dt
import io
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from const import Error, from_table

pytestmark = pytest.mark.filterwarnings("error")

DAY, NOON, UTC = dt.date(2024, 10, 27), dt.datetime(2024, 10, 27, 12), dt.UTC
TWICE = dt.datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Paris"))  # The clocks go back at three.
BIG = 2**53 + 1


def counted(table, **options):
    tensor, labels = from_table(table, ["k"], **options)
    return list(zip(labels["k"], tensor.to_numpy().tolist()))


def ranks(table, rows):
    """For each row the position of its key, where row n has the value 2^n."""
    sums = from_table(table, ["k"], "v", missing="skip")[0].to_numpy().tolist()
    return [next((rank for rank, total in enumerate(sums) if total >> row & 1), None) for row in range(rows)]


def folder(path, *pieces, name="k"):
    for n, piece in enumerate(pieces):
        pq.write_table(pa.table({"k": [0] * len(piece)} | {name: piece}), path / f"{n}.parquet")
    return path


@pytest.fixture(params=["list", "array", "pandas", "series", "polars"])
def of_objects(request):
    """Makes a table whose column holds these very objects."""

    def make(name, cells, **others):
        array = np.fromiter(cells, object)
        match request.param:
            case "pandas":
                return pd.DataFrame({name: pd.Series(array, dtype=object)} | others)
            case "polars":
                return pl.DataFrame({name: pl.Series(cells, dtype=pl.Object)} | others)
        return {name: {"list": cells, "array": array, "series": pd.Series(array, dtype=object)}[request.param]} | others

    return make


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ([DAY, NOON, NOON.replace(hour=9)], [0, 2, 1]),
        ([pd.Timestamp(2), pd.Timestamp(1), pd.NaT], [1, 0, None]),
        ([NOON, pd.Timestamp(NOON) + pd.Timedelta(1), np.datetime64(NOON, "h"), dt.datetime.min], [1, 2, 1, 0]),
        ([np.datetime64("2024-10"), np.datetime64("2024-10-01T00", "ns"), np.datetime64("9999")], [0, 0, 1]),
        ([TWICE.replace(fold=1), TWICE, TWICE.astimezone(UTC)], [1, 0, 0]),
        ([TWICE.replace(fold=1), TWICE, pd.Timestamp("2024-10-27 01:30Z")], [1, 0, 1]),
        ([dt.timedelta(), pd.Timedelta(1), np.timedelta64(1000, "ps"), dt.timedelta.max], [0, 1, 1, 2]),
        ([dt.time(9, tzinfo=UTC), dt.time(9, tzinfo=dt.timezone(dt.timedelta(hours=1)))], [1, 0]),
        (["a\0c", "a\0b", "a", np.nan], [2, 1, 0, None]),
        (["a\0c", "a\0b"], [1, 0]),
        (["\udc81", "\udc80"], [1, 0]),
        ([b"a\0", b"a"], [1, 0]),
        ([0.5, BIG, float(BIG), BIG - 1], [0, 2, 1, 1]),
        ([np.int64(BIG), np.float64(BIG), np.uint64(2**64 - 1), -1], [2, 1, 3, 0]),
        ([10**30 + 1, 10**30, pd.NA], [1, 0, None]),
        ([Decimal("1.0"), 1, Decimal("1.00"), Decimal("0.1"), 0.1, Decimal("NaN")], [2, 2, 2, 0, 1, None]),
        ([-0.0, 0, 0.0, np.nan], [0, 0, 0, None]),
        ([2, True, 0.5], [2, 1, 0]),
    ],
)
def test_objects_are_compared_by_what_they_mean(of_objects, keys, expected):
    assert ranks(of_objects("k", keys, v=2 ** np.arange(len(keys))), len(keys)) == expected


@pytest.mark.parametrize(
    "keys",
    [[1, True], [0.0, np.False_], [DAY, NOON.replace(hour=0)], [NOON, TWICE], ["a", b"a"], [NOON, 5], [DAY, "x"]],
)
def test_keys_that_cannot_be_told_apart_or_compared(of_objects, keys):
    with pytest.raises(Error, match=r"column 'k', row 2 .*one type"):
        from_table(of_objects("k", [keys[0], *keys]), ["k"])


@pytest.mark.parametrize(
    ("keys", "labels"),
    [
        ([pd.Timestamp(2), pd.Timestamp(1)], np.array([1, 2], "M8[ns]")),
        ([NOON, DAY], np.array([DAY, NOON], "M8[us]")),
        ([dt.timedelta(1)], np.array([86400 * 10**6], "m8[us]")),
        ([BIG, 0.5], np.array([0.5, BIG], object)),
        ([np.float32(0.5), 2], np.array([0.5, 2])),
        (np.array(["a\0c", "a\0b"]), np.array(["a\0b", "a\0c"], object)),
        (np.array([b"a\0c", b"a\0b"]), np.array([b"a\0b", b"a\0c"], object)),
        (np.array([2, 1], "M8[10s]"), np.array([1, 2], "M8[10s]")),
        (np.array([2, 1], "M8[M]"), np.array([1, 2], "M8[M]")),
        (np.array([2, 1], "M8[D]"), np.array([1, 2], "M8[D]")),
        (np.array([2, 1], ">i8"), np.array([1, 2])),
        (np.ma.array([2, 1, 3], "m8[ps]", mask=[0, 0, 1]), np.array([1, 2], "m8[ps]")),
        (pa.array([2, 1], pa.time64("ns")), np.array([1, 2], "m8[ns]")),
        (pd.Categorical([DAY, NOON], pd.Index([DAY, NOON], object)), np.array([DAY, NOON], object)),
        (pl.Series([dt.time(9), dt.time(8)]), np.array([dt.time(8), dt.time(9)])),
        (pa.array([b"b", None, b"a"], pa.binary_view()), np.array([b"a", b"b"], object)),
        (pa.RunEndEncodedArray.from_arrays([2, 3], [7, 5]), np.array([5, 7])),
    ],
)
def test_the_type_of_the_labels(keys, labels):
    np.testing.assert_array_equal(from_table({"k": keys}, ["k"], missing="skip")[1]["k"], labels, strict=True)


FLOATS = [-0.0, 1.5, 0.0, np.nan]


@pytest.mark.parametrize(
    "keys",
    [
        np.float16(FLOATS),
        np.longdouble(FLOATS),
        pd.arrays.ArrowExtensionArray(pa.array(FLOATS)),
        pd.arrays.ArrowExtensionArray(pa.array(FLOATS).dictionary_encode()),
        pd.arrays.FloatingArray(np.array(FLOATS), np.zeros(4, bool)),
        pd.arrays.SparseArray(FLOATS),
        pd.Categorical(FLOATS),
    ],
)
@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
def test_zero_has_no_sign_and_nan_is_missing(kind, keys):
    found = counted(kind({"k": keys}), missing="skip")
    assert found == [(0, 2), (1.5, 1)] and not np.signbit(found[0][0])
    with pytest.raises(Error, match=r"row 3 .*is missing"):
        counted(kind({"k": keys}))


def test_large_integers_beside_a_gap_in_pandas():
    index = pd.MultiIndex([[BIG - 1, BIG], ["a"]], [[1, 0, -1], [0, 0, 0]], names=["k", "other"])
    nullable = pd.array([BIG, BIG - 1, None], "Int64")
    for table in (pd.Series(1, index), pd.DataFrame({"k": nullable}), pd.DataFrame({"k": pd.Categorical(nullable)})):
        assert [int(key) for key, _ in counted(table, missing="skip")] == [BIG - 1, BIG]


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([[Decimal(10**17), Decimal(10**17 + 1)], [0.5, 1e17]], [(0.5, 1), (10**17, 2), (10**17 + 1, 1)]),
        ([[BIG], [float(BIG)]], [(BIG - 1, 1), (BIG, 1)]),
        ([np.uint64([2**64 - 1]), [-1], [None]], [(-1, 1), (2**64 - 1, 1)]),
        ([pa.array([1], pa.timestamp("ms")), pa.array([10**6], pa.timestamp("ns"))], [(np.datetime64(1, "ms"), 2)]),
        ([[dt.datetime.max], np.array([1], "M8[ns]")], [(np.datetime64(1, "ns"), 1), (dt.datetime.max, 1)]),
        ([[TWICE.astimezone(UTC)], [TWICE]], [(TWICE.astimezone(UTC), 2)]),
        ([pa.array("ba").dictionary_encode(), pa.array("a", pa.large_string())], [("a", 2), ("b", 1)]),
    ],
)
def test_keys_in_parts_of_different_types(tmp_path, pieces, expected):
    assert counted(folder(tmp_path, *pieces), missing="skip") == expected


@pytest.mark.parametrize("pieces", [[[1], ["1"]], [[1], [True]], [["a"], [b"a"]], [[NOON], [TWICE]]])
def test_parts_whose_keys_cannot_be_compared(tmp_path, pieces):
    with pytest.raises(Error, match=r"column 'k', row 1 .*one type"):
        counted(folder(tmp_path, *pieces))


def test_keys_in_paths_keep_their_blanks(tmp_path):
    pq.write_to_dataset(pa.table({"k": ["a ", "a", None], "v": [1, 2, 3]}), tmp_path, ["k"])
    assert counted(tmp_path, missing="skip") == [("a", 1), ("a ", 1)]


def ordered(*categories, index="int8"):
    """Each category once, from the last to the first, and then a null."""
    indices = pa.array([*reversed(range(len(categories))), None], index)
    return pa.DictionaryArray.from_arrays(indices, pa.array(categories, pa.string()), ordered=True)


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([ordered("low", "high"), ordered("low", "mid", "high")], ["low", "mid", "high"]),
        ([ordered("mid", "high"), ordered(), ordered("low", "mid")], ["low", "mid", "high"]),
        ([ordered("z", "y"), ordered("b", "a")], ["z", "y", "b", "a"]),
    ],
)
def test_categories_keep_the_order_of_every_part(tmp_path, pieces, expected):
    chunks = pa.chunked_array(pieces)
    frame = pd.DataFrame({"k": pd.arrays.ArrowExtensionArray(chunks)})
    for table in ({"k": chunks}, pa.table({"k": chunks}).to_reader(), frame, folder(tmp_path, *pieces)):
        assert [key for key, _ in counted(table, missing="skip")] == expected


def test_categories_in_parts_of_different_types(tmp_path):
    many = [str(n) for n in range(200)]
    pieces = ordered("9", "10"), pa.array(["extra", "5"]), ordered(*many, index="int16"), pa.nulls(1)
    assert [key for key, _ in counted(folder(tmp_path, *pieces), missing="skip")] == [*many, "extra"]


def test_parts_that_disagree_on_an_order():
    with pytest.raises(Error, match=r"disagree on the order of the categories '[ab]' and '[ab]'"):
        counted({"k": pa.chunked_array([ordered("a", "b"), ordered("b", "a")])}, missing="skip")


def test_an_enum_keeps_its_order_in_parts(tmp_path):
    levels = ["low", "mid", "unused", "high"]
    frame = pl.DataFrame({"k": pl.Series(["high", "low", "mid", "high"], dtype=pl.Enum(levels)), "n": [1, 2, 3, 3]})
    frame.write_parquet(tmp_path / "by n", partition_by="n")
    frame.write_parquet(tmp_path / "by k", partition_by="k")
    frame.lazy().sink_parquet(tmp_path / "a.parquet", row_group_size=1)
    chunks = pl.concat([frame[:1], frame[1:]], rechunk=False)
    for table in (*tmp_path.iterdir(), chunks, pa.table(chunks), chunks.to_dict(), pl.scan_parquet(tmp_path / "by n")):
        assert counted(table) == [("low", 1), ("mid", 1), ("high", 2)]


@pytest.mark.parametrize(
    ("note", "expected"),
    [("3;low4;mé;4;high", ["low", "mé;", "high"]), ("3;low", ["high", "low", "mé;"]), ("low", ["high", "low", "mé;"])],
)
def test_an_enum_whose_order_is_only_in_a_note(tmp_path, note, expected):
    chunks = pa.chunked_array([pa.array(part).dictionary_encode() for part in (["high", "low"], ["mé;", "low"])])
    table = pa.table([chunks], pa.schema([pa.field("k", chunks.type, metadata={"_PL_ENUM_VALUES2": note})]))
    pq.write_table(table, tmp_path / "a.parquet")
    for source in (table, tmp_path, tmp_path / "a.parquet"):
        assert [key for key, _ in counted(source)] == expected


def csv(*values):
    return io.StringIO("k,v\n" + "".join(f"0,{value}\n" for value in values))


@pytest.mark.parametrize(
    ("values", "total"),
    [
        ([f"+{BIG}"], BIG),
        ([f"+{BIG - 1}", "+1"], BIG),
        ([f"−{BIG}"], -BIG),
        ([2**60, "0.0"], 2.0**60),
        (["1e30"], 1e30),
    ],
)
def test_integers_in_a_csv_are_exact(values, total):
    np.testing.assert_array_equal(from_table(csv(*values), ["k"], "v")[0].to_numpy(), np.array([total]), strict=True)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2**63 + 1], "9223372036854775809 is too large for int64"),
        ([1, -(2**63) - 1], "too large for int64"),
        ([0.5, BIG], f"{BIG} would be rounded"),
        ([0.5, 10**400], "too large for float64"),
    ],
)
def test_an_integer_is_never_rounded(of_objects, values, message):
    with pytest.raises(Error, match=f"column 'v', row 1 .*{message}"):
        from_table(of_objects("v", values, k=[0, 1]), ["k"], "v")
    with pytest.raises(Error, match=f":3:1: .*{message}"):
        from_table(csv(*values), ["k"], "v")


def test_values_in_parts_of_different_types(tmp_path):
    assert from_table(folder(tmp_path, np.uint64([BIG]), [-2], name="v"), ["k"], "v")[0].data.tolist() == [BIG - 2]
    for pieces in ([[0.5], [BIG]], [[1], [Decimal(BIG)]]):
        with pytest.raises(Error, match=f"row 1 .*{BIG} would be rounded"):
            from_table(folder(tmp_path, *pieces, name="v"), ["k"], "v")


@pytest.mark.parametrize("cells", ["ab", {0: "a", 1: "b"}, 5, np.eye(2)])
def test_a_column_must_be_a_sequence(cells):
    with pytest.raises(Error, match="column 'k' must be a list or an array"):
        counted({"k": cells})


def test_cells_that_their_library_cannot_give():
    far = pa.table({"k": pa.array([2**60], pa.timestamp("s", "UTC"))})
    with pytest.raises(Error, match="column 'k': its cells cannot be read"):
        counted(far)


def test_intervals_beside_a_gap():
    intervals = pd.interval_range(0, 2)
    assert counted({"k": pa.array(intervals.array).take([1, None, 0])}, missing="skip") == [(i, 1) for i in intervals]


def test_a_csv_of_many_rows():
    rows = np.random.default_rng(0).integers(10**6, size=(10_000, 4))
    text = pd.DataFrame(rows, columns=[*"ijkv"]).to_csv(index=False)
    assert from_table(io.StringIO(text), [*"ijk"], "v")[0].data.sum() == rows[:, 3].sum()
