"""`from_table` gives one tensor for every form of a table, and a long table is no matrix anywhere else."""

import datetime as dt
import gzip
import io
import uuid
import zipfile
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import const
from const import Error, from_table

pytestmark = pytest.mark.filterwarnings("error")

MODES = ["user", "zip", "hour"]
COLUMNS = {
    "user": ["Zoë", "NA", "a, b", "Zoë", "NA"],
    "zip": ["01234", "1234", "01234", "01234", "99"],
    "hour": [10, 9, 100, 10, -1],
    "rating": [1.5, 0.0, -2.0, 3.0, 0.25],
}
LABELS = {"user": ["NA", "Zoë", "a, b"], "zip": ["01234", "1234", "99"], "hour": [-1, 9, 10, 100]}
ENTRIES = {(0, 1, 1): 0.0, (0, 2, 0): 0.25, (1, 0, 2): 4.5, (2, 0, 3): -2.0}
CSV = pd.DataFrame(COLUMNS).to_csv(index=False)


def stored(tensor):
    coo = tensor._data.stored()
    return dict(zip(zip(*(column.tolist() for column in coo.coords)), coo.values.tolist()))


def assert_example(table, **options):
    tensor, labels = from_table(table, MODES, values="rating", **options)
    assert (tensor.shape, tensor.dtype, stored(tensor)) == ((3, 3, 4), np.float64, ENTRIES)
    assert {name: keys.tolist() for name, keys in labels.items()} == LABELS and list(labels) == MODES


@pytest.fixture(params=["pandas", "polars", "lazy", "arrow", "chunks", "dict", "parquet", "csv"])
def form(request, tmp_path):
    """Makes a table of each kind from columns."""

    def make(columns):
        table, path = pa.table(columns), tmp_path / f"a.{request.param}"
        match request.param:
            case "pandas":
                return table.to_pandas()
            case "polars":
                return pl.DataFrame(table)
            case "lazy":
                return pl.LazyFrame(table)
            case "chunks":
                return pa.concat_tables([table[:1], table[:0], table[1:]])
            case "dict":
                return columns
            case "parquet":
                pq.write_table(table, path, row_group_size=2)
            case "csv":
                table.to_pandas().to_csv(path, index=False)
        return table if request.param == "arrow" else path

    make.kind = request.param
    return make


def file(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "a.csv"


def test_every_form_gives_one_tensor_that_keeps_its_zeros(form):
    assert_example(form(COLUMNS))


def test_rows_are_counted_without_values(form):
    tensor, _ = from_table(form(COLUMNS), ["zip", "user"])
    np.testing.assert_array_equal(tensor.to_numpy(), np.array([[0, 2, 1], [1, 0, 0], [1, 0, 0]]), strict=True)


@pytest.mark.parametrize("spread", [1, 10**15])
def test_random_tables_against_numpy(form, spread):
    rng = np.random.default_rng(0)
    i, j, v = rng.integers(-20, 20, 70_000) * spread, rng.integers(5, 60, 70_000) * 2, rng.integers(-9, 9, 70_000)
    if form.kind == "parquet":
        i, j, v = i[:300], j[:300], v[:300]
    tensor, labels = from_table(form({"i": i, "j": j, "v": v}), ["i", "j"], "v")
    expected = np.zeros((len(set(i)), len(set(j))), int)
    np.add.at(expected, (np.unique(i).searchsorted(i), np.unique(j).searchsorted(j)), v)
    np.testing.assert_array_equal(tensor.to_numpy(), expected, strict=True)
    np.testing.assert_array_equal(labels["i"], np.unique(i), strict=True)


@pytest.mark.parametrize(
    ("column", "cells"),
    [("k", ["a", None, "b"]), ("k", [1, None, 2]), ("k", [1.5, np.nan, 2]), ("v", [1, None, 2]), ("v", [1, np.nan, 2])],
)
def test_a_missing_cell_names_its_row_and_column(form, column, cells):
    row = "a.csv:3:1: .*column '{}', row 2" if form.kind == "csv" else "column '{}', row 1"
    with pytest.raises(Error, match=row.format(column) + ".* is missing"):
        from_table(form({"k": [1, 2, 3], "v": [1, 2, 3]} | {column: cells}), ["k"], "v")


def test_an_empty_table(form):
    tensor, labels = from_table(form(pa.table(COLUMNS)[:0].to_pydict()), MODES, "rating")
    assert (tensor.shape, tensor.nnz, [len(keys) for keys in labels.values()]) == ((0, 0, 0), 0, [0, 0, 0])


@pytest.mark.parametrize(
    "keys",
    [
        [dt.datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Paris")) + dt.timedelta(n) for n in (1, 2)],
        [dt.date(1999, 12, 31), dt.date(2000, 1, 1)],
        [False, True],
        [2**62 + 1, 2**62 + 2],
        np.array([2**64 - 2, 2**64 - 1], np.uint64),
        np.array([-128, 127], np.int8),
        [2.5, 10.0],
        [Decimal("2.5"), Decimal("10.1")],
    ],
)
def test_kinds_of_keys(form, keys):
    tensor, labels = from_table(form({"k": pa.array(keys).take([1, 0, 1])}), "k")
    assert tensor.to_numpy().tolist() == [1, 2]
    assert [str(key).removesuffix(" 00:00:00") for key in labels["k"].tolist()] == [str(key) for key in keys]


@pytest.mark.parametrize("ordered", [True, False])
def test_categories_that_occur_in_their_own_order(form, ordered):
    days = pd.Categorical(["Fri", "Mon", "Wed", "Fri"], ["Wed", "Sun", "Mon", "Fri"], ordered)
    table = form({"k": pa.array(days)})
    if form.kind in ("polars", "lazy") and ordered:
        table = table.cast(pl.String).cast(pl.Enum(list(days.categories)))
    tensor, labels = from_table(table, ["k"])
    expected = ["Wed", "Mon", "Fri"] if ordered and form.kind != "csv" else ["Fri", "Mon", "Wed"]
    assert list(zip(labels["k"], tensor.to_numpy())) == [(day, 1 + (day == "Fri")) for day in expected]


@pytest.mark.parametrize(
    "keys",
    [
        [10**30, 10**30 + 1],
        [("a", 2), ("b", 1)],
        pd.cut([1, 15], [0, 5, 10, 20]),
        pd.period_range("2024-09", periods=2, freq="M"),
        pd.array([3, 20], "Int64"),
        pd.array(["", "a"], "string"),
    ],
)
def test_keys_that_pandas_holds(keys):
    tensor, labels = from_table(pd.DataFrame({"k": keys}).iloc[[1, 0, 1]], ["k"])
    assert (tensor.to_numpy().tolist(), labels["k"].tolist()) == ([1, 2], list(keys))


def test_periods_in_parquet(tmp_path):
    months = pd.period_range("2024-09", periods=2, freq="M")
    pd.DataFrame({"k": months[::-1]}).to_parquet(tmp_path / "a.parquet")
    assert from_table(tmp_path / "a.parquet", ["k"])[1]["k"].tolist() == list(months)


def test_keys_that_arrow_and_polars_hold():
    ids = [uuid.UUID(int=2), uuid.UUID(int=1)]
    table = {"id": pa.array([each.bytes for each in ids], pa.uuid()), "s": pa.array("ba", pa.string_view())}
    labels = from_table(pa.table(table | {"zero": [0.0, -0.0]}), ["id", "s", "zero"])[1]
    assert [keys.tolist() for keys in labels.values()] == [ids[::-1], ["a", "b"], [0]]
    wide = pl.DataFrame({"^k.*$": pl.Series([10**30, 7], dtype=pl.Int128)})
    assert from_table(wide, wide.columns)[1]["^k.*$"].tolist() == [7, 10**30]


def test_an_index_counts_as_columns_and_a_series_holds_values():
    frame = pd.DataFrame(COLUMNS)
    for table in (frame.set_index("zip"), frame.set_index(MODES, drop=False), frame.groupby(MODES)["rating"].sum()):
        assert_example(table)
    for counts in (frame.groupby(MODES).size(), frame.value_counts(MODES), frame.groupby(MODES)["zip"].count()):
        assert stored(from_table(counts, MODES)[0]) == stored(from_table(frame, MODES)[0])
    assert from_table(frame["user"], ["user"])[0].to_numpy().tolist() == [2, 2, 1]
    cells = pd.DataFrame([[1, 2], [3, 4]]).stack()
    assert from_table(cells, ["level_1", "level_0"])[0].to_numpy().tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("values", "total"),
    [
        (np.array([2**31 - 1] * 2, np.int32), np.int64(2**32 - 2)),
        (np.array([2**53, 1], np.uint64), np.int64(2**53 + 1)),
        ([2**62, 2**62 - 1], np.int64(2**63 - 1)),
        ([True, True], np.int64(2)),
        (np.array([1, 2], np.float32), np.float32(3)),
        ([Decimal("0.1"), Decimal("0.7")], np.float64(0.1 + 0.7)),
    ],
)
@pytest.mark.parametrize("kind", [pd.DataFrame, pa.table])
def test_types_of_values(kind, values, total):
    found = from_table(kind({"k": [1, 1], "v": values}), ["k"], "v")[0].to_numpy()
    np.testing.assert_array_equal(found, np.array([total]), strict=True)


def test_the_tensor_shares_nothing_with_the_table():
    columns = {"k": np.array([0, 1], np.int32), "v": np.array([1j, 2])}
    tensor, labels = from_table(pd.DataFrame(columns, copy=False), ["k"], "v")
    columns["k"][:], columns["v"][:] = 7, 7
    assert (tensor.to_numpy().tolist(), labels["k"].tolist()) == ([1j, 2], [0, 1])


def test_a_folder_of_parquet_files(tmp_path):
    pq.write_to_dataset(pa.table(COLUMNS), tmp_path / "a.parquet", ["hour"])
    assert_example(tmp_path / "a.parquet")


def test_open_files():
    assert_example(io.TextIOWrapper(io.BytesIO(CSV.encode("mac_roman")), "mac_roman"))
    assert_example(io.BytesIO(pd.DataFrame(COLUMNS).to_parquet()))


@pytest.mark.parametrize("name", ["ratings", "ratings.parquet"])
@pytest.mark.parametrize("in_paths", [["zip"], ["user", "hour"], ["rating"]])
def test_keys_in_the_paths_of_a_parquet_folder_keep_their_spelling(tmp_path, name, in_paths):
    pd.DataFrame(COLUMNS).to_parquet(tmp_path / name, partition_cols=in_paths)
    assert_example(tmp_path / name)


def test_a_parquet_folder_of_polars(tmp_path):
    pl.DataFrame(COLUMNS).write_parquet(tmp_path / "ratings", partition_by=["hour", "zip"])
    assert_example(tmp_path / "ratings")


def test_parts_whose_types_differ_lose_nothing(tmp_path):
    pq.write_table(pa.table({"k": np.float32([1]), "v": [1], "note": [7]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"k": [2.0**24, 2.0**24 + 1], "v": [0.1, 2], "note": ["a", "b"]}), tmp_path / "1.parquet")
    tensor, labels = from_table(tmp_path, ["k"], "v")
    assert (labels["k"].tolist(), tensor.to_numpy().tolist()) == ([1, 2**24, 2**24 + 1], [1, 0.1, 2])


def test_parquet_that_is_compressed_damaged_or_absent(tmp_path):
    with pytest.raises(Error, match="holds no Parquet files"):
        from_table(tmp_path, MODES)
    whole = pd.DataFrame(COLUMNS).to_parquet(compression=None)
    assert_example(file(tmp_path, gzip.compress(whole)))
    for sound, damaged in [("ë".encode(), b"\xff\xff"), (b"user", b"us\xffr")]:
        with pytest.raises(Error, match="cannot read"):
            from_table(file(tmp_path, whole.replace(sound, damaged)), MODES)


def zipped(*names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), CSV)
    return stream.getvalue()


SPELLINGS = {
    "bom": "\ufeff" + CSV,
    "utf-16": CSV.encode("utf-16"),
    "utf-32": CSV.encode("utf-32"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "accents apart": CSV.replace("ë", "e\u0308", 1),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no final newline": CSV.rstrip(),
    "semicolons": "sep=;\n" + pd.DataFrame(COLUMNS).to_csv(sep=";", decimal=","),
    "tabs": pd.DataFrame(COLUMNS).to_csv(sep="\t", index=False),
    "bars": pd.DataFrame(COLUMNS).to_csv(sep="|", index=False),
    "colons": pd.DataFrame(COLUMNS).to_csv(sep="|", index=False).replace("|", "::"),
    "blanks": pd.DataFrame(COLUMNS).to_csv(sep=" ", index=False),
    "quoted": pd.DataFrame(COLUMNS).to_csv(quoting=1, decimal=","),
    "padded": CSV.replace(",", " , ").replace('"a ,  b" ', '"a, b"'),
    "blanks before quotes": pd.DataFrame(COLUMNS).to_csv(quoting=1).replace('","', '", "'),
    "zip": zipped("ratings.csv", "__MACOSX/._ratings.csv"),
    "title": 'Ratings by user, "2024\n\n' + CSV,
    "commented names": "# " + CSV,
    "blank rows": CSV.replace("\n", "\n,,,\n \n\n"),
    "separator after each row": CSV.replace("\n", ",\n").replace("rating,", "rating"),
    "a note of two lines": pd.DataFrame(COLUMNS | {"a\nnote": ['x\n"y"'] * 5}).to_csv(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_csv(tmp_path, name):
    assert_example(file(tmp_path, SPELLINGS[name]))


@pytest.mark.parametrize("content", [CSV.encode("cp1252"), CSV.encode().replace("ë".encode(), b"\xeb", 1)])
def test_a_code_page_is_guessed_aloud(tmp_path, content):
    with pytest.warns(UserWarning, match="read as Windows-1252") as caught:
        assert_example(file(tmp_path, content))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "keys", [[2, 10**30], [0.5, 2, 10.25], ["1.1", "1.10"], ["1", "1.0"], ["1e5", "2"], ["+1", "1"], ["1", "nan"]]
)
def test_keys_of_a_csv_are_numbers_only_if_no_spelling_is_lost(tmp_path, keys):
    assert from_table(file(tmp_path, "k\n" + "\n".join(map(str, keys[::-1]))), ["k"])[1]["k"].tolist() == keys


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('k,v\n"a\nb",1\n\n,\nc,NA\n', ":6:1: .*column 'v', row 2 .*found 'NA'"),
        ("k,v\na,0x10\n", ":2:1: .*found '0x10'"),
        ("k,v,note\na,1,\n,,x\n", ":3:1: .*column 'k'.*missing"),
        ('k,v\na,"1,250.5"\n', ":2:1: .*thousands"),
        ('k,v\na,"1,250"\n', ":2:1: .*ambiguous"),
        ("k;v\na;1.250\n", ":2:1: .*ambiguous"),
        ("k,v\na,1\nb\n", ":3:1: .*expected 2 fields, but this row has 1"),
        ("k,v\na,1,5\n", ":2:1: .*expected 2 fields, but this row has 3"),
        ('k,v,note\na,1,"x\nb,2,y\n', ":2:1: .*never closed"),
        ("k,v\na,1\nk,v\n", ":3:1: .*names are repeated"),
        ("k,v,v\na,1,2\n", "2 columns named 'v'"),
        ("K;V\na;1\n", "no column 'k'; it has 'K', 'V'; did you mean 'K'"),
        ("\n", "is empty"),
        (b"ARROW1\0\0", "binary file"),
        (b"PK\3\4\0", "zip archive is damaged"),
        pytest.param(zipped("a.csv", "b.csv"), "holds 2 files", id="two files"),
        pytest.param(zipped("[Content_Types].xml", "xl/workbook.xml"), "is a spreadsheet", id="xlsx"),
        ('k,v\n"a,1\nb,2\n"c",3\n', ":2:1: .*never closed"),
        ('k,v,note\na,1,5" nails\nb,2,"x\nc,3,y\nd,4,"z"\n', ":3:1: .*never closed"),
        ("ключ,v\na,1\n".encode("cp1251"), "no column 'k'.*read as Windows-1252"),
        (b"PAR1\x15\0", "cannot read"),
    ],
)
def test_a_bad_file(tmp_path, content, message):
    with pytest.raises(Error, match=message):
        from_table(file(tmp_path, content), ["k"], "v")


@pytest.mark.parametrize("names", ["k,v", "\ufeffk,v", "k, v", '\ufeff"k","v"', "# k,v", "k,v\r"])
@pytest.mark.parametrize("modes", [["k"], ["k", "v"]])
def test_the_names_of_joined_files_do_not_become_keys(tmp_path, names, modes):
    with pytest.raises(Error, match=r":3:1: .*names are repeated"):
        from_table(file(tmp_path, f"{names}\na,1\n" * 2), modes)


def test_a_key_is_the_same_with_a_blank_before_its_quote(tmp_path):
    tensor, labels = from_table(file(tmp_path, 'v,k\n1, "a ""b"", c"\n2,"a ""b"", c"\n4,"x, ""y"""\n'), ["k"], "v")
    assert (labels["k"].tolist(), tensor.to_numpy().tolist()) == (['a "b", c', 'x, "y"'], [3, 4])


@pytest.mark.parametrize(
    ("table", "modes", "values", "message"),
    [
        (COLUMNS, ["usr"], None, "did you mean 'user'"),
        (COLUMNS, [], None, "modes is empty"),
        (COLUMNS, {"user", "zip"}, None, "list of column names"),
        (COLUMNS, ["user", "user"], None, "named twice"),
        (COLUMNS, ["user"], ["rating"], "name of one column"),
        (COLUMNS, ["user"], "zip", "column 'zip', row 0.*expected a number"),
        ({"k": [1], "v": [1, 2]}, ["k"], "v", "differ in length"),
        ({"k": [[1], [2]]}, ["k"], None, "cannot be keys"),
        ({"k": [1, 1], "v": [2**62, 2**62]}, ["k"], "v", "more than int64 holds"),
        ({"k": [1], "v": np.array([2**63], np.uint64)}, ["k"], "v", "too large for int64"),
        (pd.DataFrame({"k": [[1], [2]]}), ["k"], None, "cannot be keys"),
        (pd.DataFrame({"k": [1, "1"]}), ["k"], None, "row 1.*one type"),
        (pd.DataFrame({"k": [1, 2], "v": [1, "x"]}, ["a", "b"]), ["k"], "v", "row 1.*index is 'b'.*found 'x'"),
        (pd.DataFrame([[1, 2]], columns=["k", "k"]), ["k"], None, "2 columns named 'k'"),
        (pl.Series("k", [1]), ["k"], None, "no table"),
        (np.eye(2), [0], None, "not a value of type ndarray"),
        ("absent.parquet", ["k"], None, "No such file"),
    ],
)
def test_refusals(table, modes, values, message):
    with pytest.raises(Error, match=message):
        from_table(table, modes, values)


@pytest.mark.parametrize("column", ["zip", "hour", "rating"])
def test_skipped_rows_leave_no_trace(form, column):
    extra = {"user": "ghost", "zip": "0", "hour": 5, "rating": 7.0} | {column: None}
    columns = {name: [extra[name], *cells, extra[name]] for name, cells in COLUMNS.items()}
    table = form(columns)
    if form.kind == "csv":  # as other programs than pandas write whole numbers beside a gap
        table.write_text(pd.DataFrame(columns, dtype=object).to_csv(index=False))
    assert_example(table, missing="skip")


def test_what_is_left_after_skipping_decides_the_types():
    text = f"k,v\n10,{2**53 + 1}\n9,2\nTotal,\n,0.5\n,n.a.\nx,NA\ny,nan\n"
    for table in (io.StringIO(text), {"k": [10, 9, 8], "v": [2**53 + 1, 2, None]}):
        tensor, labels = from_table(table, ["k"], "v", missing="skip")
        assert (labels["k"].tolist(), tensor.to_numpy().tolist()) == ([9, 10], [2, 2**53 + 1])
    assert from_table({"k": [None, 1], "v": [1, None]}, ["k"], "v", missing="skip", duplicates="mean")[0].shape == (0,)
    with pytest.raises(Error, match=r":4:1: .*row 3 .*found 'x'"):
        from_table(io.StringIO("k,v\n,1\na,\nb,x\n"), ["k"], "v", missing="skip")


@pytest.mark.parametrize(
    ("values", "means"),
    [
        ([1, 0, 2], np.array([1.5, 0])),
        ([2**63 - 1, -1, -(2**63)], np.array([-0.5, -1])),
        ([1e308, 1.0, 1e308], np.array([1e308, 1])),
        ([True, True, False], np.array([0.5, 1])),
        (np.float32([1, 5, -1]), np.float32([0, 5])),
        ([1j, 2, 1], np.array([0.5 + 0.5j, 2])),
    ],
)
def test_the_mean_of_duplicates(values, means):
    table = pd.DataFrame({"i": [*"aba"], "j": [7, 7, 7], "v": values})
    tensor, _ = from_table(table, ["i", "j"], "v", duplicates="mean")
    assert (tensor.dtype, stored(tensor)) == (means.dtype, {(0, 0): means[0], (1, 0): means[1]})


def test_the_mean_of_counted_rows_marks_what_occurs():
    assert from_table({"k": [*"aba"]}, ["k"], duplicates="mean")[0].to_numpy().tolist() == [1, 1]


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", "::"])
@pytest.mark.parametrize(("above", "end"), [("", "\n"), ("\ufeff# Ratings, by user\n%\n\n", "\r\n"), ("", "@\n")])
def test_a_file_with_no_header(separator, above, end):
    rows = pd.DataFrame(COLUMNS).to_csv(sep="@", header=False, index=False, lineterminator=end)
    text = above + rows.replace("a, b", '"a, b"').replace("@", separator)
    assert_example(io.StringIO(text, newline=""), names=list(COLUMNS))


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("Paris, Texas\tlies in\tTexas, USA", ["Paris, Texas", "lies in", "Texas, USA"]),
        ("1::Toy Story: A, B::Fun|Kids", [1, "Toy Story: A, B", "Fun|Kids"]),
        ('"std::map"::is::a:b', ["std::map", "is", "a:b"]),
        ('1::"Great Shows" Cats::12" nails', [1, '"Great Shows" Cats', '12" nails']),
        ("std::map,is,a|b", ["std::map", "is", "a|b"]),
        ("#tag,head,New York City Hall", ["#tag", "head", "New York City Hall"]),
    ],
)
def test_a_field_may_hold_another_separator(text, row):
    names = ["head", "relation", "tail"]
    assert [keys.item() for keys in from_table(io.StringIO(text), names, names=names)[1].values()] == row


def test_a_lone_quote_between_colons_joins_no_rows():
    text = '1::"Weird Al::3\r\n2::Up::4\r\n3::The 12"::5\r\n'
    T, labels = from_table(io.StringIO(text), ["film"], "stars", names=["user", "film", "stars"])
    assert dict(zip(labels["film"], T.data)) == {'"Weird Al': 3, "Up": 4, 'The 12"': 5}


@pytest.mark.parametrize("keys", [["fe80::1", "fe80::2"], ["a|b", "a|c"]])
def test_a_comma_wins_over_a_separator_that_fits_as_well(keys):
    text = "".join(f"{key},GET\n" for key in keys)
    with pytest.warns(UserWarning, match="is split at its commas"):
        assert from_table(io.StringIO(text), ["k"], names=["k", "verb"])[1]["k"].tolist() == keys
    assert from_table(io.StringIO(f"{text}z,PUT\n"), ["k"], names=["k", "verb"])[1]["k"].tolist() == [*keys, "z"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("a,1\n", {}, "no column 'k'.*names=.*--names"),
        ("a,1,2\n", {"names": ["k", "v"]}, ":1:1: .*names has 2 columns, but the rows have 3"),
        ("a::1\n", {"names": ["k", "v", "w"]}, "names has 3 columns, but the rows have 2.*\na::1"),
        ("a;b;1,5\n", {"names": ["k", "v"]}, "the rows have 3"),
        ("2024-01-01 10:00,a,1\n", {"names": ["k", "v"]}, "the rows have 3"),
        ("a,1,\nb,2,x\n", {"names": ["k", "v"]}, "the rows have 3"),
        ("Title\na,1\nb,2\n", {"names": ["k", "v"]}, ":1:1: .*expected 2 fields"),
        ("V,K\n1,a\n", {"names": ["k", "v"]}, ":1:1: .*holds the column names"),
        ("a,1\nk,v\n", {"names": ["k", "v"]}, ":2:1: .*names are repeated"),
        ("a,1\nb,\n", {"names": ["k", "v"]}, ':2:1: .*row 2: the value is missing.*missing="skip"'),
        ("# none\n", {"names": ["k", "v"]}, "is empty"),
        ("a,1\n", {"names": ["key", "v"]}, "names has no column 'k'"),
        ("a,1\n", {"names": "k,v"}, "names must be a list"),
        ("a,1\n", {"names": {"k", "v"}}, "names must be a list"),
        ("a,1\n", {"names": []}, "names is empty"),
        ("a,1\n", {"names": ["k", "k"]}, "named twice in names"),
        ({"k": [1], "v": [1]}, {"names": ["k", "v"]}, "a dict has its own column names"),
        (io.BytesIO(pd.DataFrame(COLUMNS).to_parquet()), {"names": ["k", "v"]}, "Parquet, which has its own"),
        ("k,v\n", {"missing": "drop"}, "missing must be 'error' or 'skip', not 'drop'"),
        ("k,v\n", {"duplicates": ["sum"]}, "duplicates must be 'sum' or 'mean'"),
    ],
)
def test_options_that_do_not_fit(table, options, message):
    with pytest.raises(Error, match=message):
        from_table(io.StringIO(table) if isinstance(table, str) else table, ["k"], "v", **options)


def test_a_header_under_other_names_gives_a_warning():
    with pytest.warns(UserWarning, match="looks like a header"):
        from_table(io.StringIO("userId,film\n1,a\n2,b\n"), ["k"], names=["k", "v"])


LONG = [
    COLUMNS,
    {"i": [0, 1], "j": [1, 0], "k": [2, 2], "value": [1.5, 2]},
    {"userId": [1, 2], "movieId": [5, 6], "stars": [4, 5], "time": [9, 9]},
    {"day": [1, 2], "shop": [5, 6], "count": [4, 5]},
    {"day": [dt.date(2024, 1, 1)], "x": [1.5]},
]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_long_table_is_no_operand(kind, tmp_path):
    uses = [const.Tensor, lambda x: const.einsum("ij->i", x), lambda x: const.write(tmp_path / "a.npy", x)]
    for use in [*uses, lambda x: const.cp_als(x, 1), lambda x: const.tucker(x, (1, 1))]:
        for columns in LONG:
            with pytest.raises(Error, match="from_table"):
                use(kind(columns))
    with pytest.warns(UserWarning, match="taken as a matrix.*from_table"):
        assert const.Tensor(kind({"a": [1, 1, 2], "b": [1, 2, 2], "c": [0.5, 1, 2]})).shape == (3, 3)


def test_a_multiindex_is_no_operand():
    sums = pd.DataFrame(COLUMNS).groupby(MODES)[["rating"]].sum()
    for table in (sums, sums["rating"], sums.unstack([1, 2], fill_value=0)):
        with pytest.raises(Error, match=r"MultiIndex.*from_table"):
            const.Tensor(table)
    assert const.Tensor(sums.groupby(MODES[:2]).sum().unstack(fill_value=0)).shape == (3, 3)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_of_numbers_is_still_a_matrix(kind):
    matrices = [
        {"a": [1, 2], "b": [3, 4], "c": [5, 6]},
        {"a": pd.Categorical([1, 2]) if kind is pd.DataFrame else [1, 2]},
        {"i": [0.5, 1], "j": [1.5, 0], "k": [2.5, 2]},
        {"age": [30, 41], "height": [170, 182], "weight": [61.5, 80]},
        {word: [1, 0] for word in ("i", "to", "user", "count", *"abcdefgh")},
    ]
    for columns in matrices:
        np.testing.assert_array_equal(const.Tensor(kind(columns)).to_numpy().T, list(columns.values()))
