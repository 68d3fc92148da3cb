"""Edge lists are square matrices, and one that is about to be read as something else does not pass in silence."""

import gzip
import io

import numpy as np
import pytest

from const import Error, Tensor, read, write
from const.files import load

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = "0 1\n0 4\n2 0\n"
SNAP = "# Directed graph: g.txt\n# Nodes: 4 Edges: 3\n# FromNodeId\tToNodeId\n" + PLAIN.replace(" ", "\t")
ADVICE = 'format="edges" or end the file\'s name in .edges'


def graph(weights=(1, 1, 1), size=5):
    matrix = np.zeros((size, size))
    matrix[[0, 0, 2], [1, 4, 0]] = weights
    return matrix.tolist()


def edges(content, **options):
    return read(io.StringIO(content), format="edges", **options).to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        (PLAIN, (1, 1, 1)),
        (SNAP, (1, 1, 1)),
        (PLAIN + "0 4\n", (1, 2, 1)),
        ("% asym positive\n% 3 5 5\n1 2 3 \n1 5 4 \n3 1 5 \n", (3, 4, 5)),
        ("source,target\n" + PLAIN.replace(" ", ","), (1, 1, 1)),
        ("source,target\n-,-\n" + PLAIN.replace(" ", ","), (1, 1, 1)),
        ("A graph\nSource Target\n" + PLAIN, (1, 1, 1)),
        (",source,target,weight\n0,0,1,2\n1,0,4,-0.5\n2,2,0,3\n", (2, -0.5, 3)),
        ("1::2::3\n1::5::4\n3::1::5\n", (3, 4, 5)),
        (PLAIN.replace("\n", " {}\n"), (1, 1, 1)),
        ("0 1 {'weight': 2.5}\r\n0 4 {}\r\n2 0 {'color': '#f00', 'weight': np.float64(3.0)}", (2.5, 1, 3)),
        ("0,1,{'a': {'weight': 9}}\n0,4,{'weight': 2, 'b': [1, 2]}\n2,0,{'max weight': 7}\n#", (1, 2, 1)),
    ],
)
def test_spellings(content, weights):
    assert edges("# edges\n" + content) == graph(weights)


def test_lines_like_another_formats_header_are_edges():
    assert edges("2 0\n1 2\n") == [[0, 0, 0], [0, 0, 1], [1, 0, 0]]


def test_base_and_shape():
    assert edges("1 2\n") == [[0, 1], [0, 0]]
    assert edges("1 2\n", base=0) == [[0, 0, 0], [0, 0, 1], [0, 0, 0]]
    assert edges("1 2\n", shape=(1, 3)) == [[0, 1, 0]]
    assert edges(PLAIN, shape=(7, 7)) == graph(size=7)
    assert edges("", shape=(1, 1)) == edges("source,target\n", shape=(1, 1)) == [[0]]


@pytest.mark.parametrize("name", ["g.edges", "G.EdgeList.gz"])
def test_the_extension_names_the_format(tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress(SNAP.encode()))
    assert read(tmp_path / name).to_numpy().tolist() == graph()


def test_what_write_wrote(tmp_path):
    for options in ({"path": tmp_path / "a.edges"}, {"path": tmp_path / "a.txt", "format": "edges"}):
        with pytest.raises(Error, match=r"only read; a \.txt"):
            write(tensor=Tensor(graph()), **options)
    write(tmp_path / "matrix.txt", Tensor(graph(size=7)))
    assert read(tmp_path / "matrix.txt", format="edges").to_numpy().tolist() == graph(size=7)
    for name in ("pairs.txt", "pairs.npy"):
        write(tmp_path / name, [[0, 1], [0, 4], [2, 0]])
    assert read(tmp_path / "pairs.txt", format="edges").to_numpy().tolist() == graph()
    with pytest.raises(Error, match="no text"):
        read(tmp_path / "pairs.npy", format="edges")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no entries.*give the shape"),
        (PLAIN, {"shape": (5,)}, "edges make a matrix"),
        (PLAIN, {"shape": (4, 4)}, ":2:1: .*coordinate 4 of mode 1 is outside 0 to 3"),
        (PLAIN, {"base": 1}, ":1:1: .*give the base 0"),
        (PLAIN + "3 4 2.5\n", {}, ":4:5: .*ragged"),
        (PLAIN + "3 -4\n", {}, ":4:3: .*whole number"),
        ("1\n2\n", {}, ":1:1: .*have 1 column"),
        ("1 2 1 1262304000\n", {}, ":1:1: .*have 4 columns.*from_table"),
        ("weight,source,target\n3,1,2\n", {}, ":1:1: .*source must be the first"),
        ("source,target,weight\n1,2,\n", {}, ":2:1: .*'weight' is empty"),
        ("ann bob\nbob cid\n", {}, "from_table"),
        ("ann bob {}\nbob cid {}\n", {}, "from_table"),
        ("ann bob\nbob cid\n1 2\n", {}, ":1:1: .*from_table"),
        ("ann bob 3\n1 2 4\n", {}, ":1:1: .*from_table"),
        ("1 2\n2 ann\n", {"shape": (2, 2)}, ":2:3: .*from_table"),
        ("1 2 {}\n2 3 {'weight': None}\n", {}, ":2:5: .*expected a number"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(Error, match=message):
        edges(content, **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PLAIN, {}),
        ("1 2 3\n2 1 4\n", {}),
        (SNAP, {"base": 0}),
        ("source,target\n1,2\n1,3\n", {"base": 1}),
        (PLAIN, {"shape": (5, 5)}),
        ("row,col\n1,2\n", {}),
        ("0 1 {}\n", {}),
    ],
)
def test_other_readings_are_refused_with_advice(content, options):
    with pytest.raises(Error, match=ADVICE):
        read(io.StringIO(content), **options)


@pytest.mark.parametrize(
    ("name", "content", "options", "shape"),
    [
        ("a.txt", "# a graph\n" + PLAIN, {"base": 0}, (3,)),
        ("a.txt", "1 2\n2 3\n3 1\n", {"base": 1}, (3,)),
        ("a.csv", "source,target\n1,7\n2,9\n", {"base": 1}, (2,)),
        ("a.tns", PLAIN, {}, (3,)),
        ("a.txt", PLAIN, {"order": 2}, (3, 2)),
        ("a.txt", "1 2\n3 4\n", {"order": 2, "dense": False}, (2, 2)),
    ],
)
def test_likely_edges_warn_until_a_shape_is_given(tmp_path, name, content, options, shape):
    (tmp_path / name).write_text(content)
    with pytest.warns(UserWarning, match=ADVICE) as caught:
        assert load(tmp_path / name, **options).tensor.shape == shape
    assert len(caught) == 1
    (tmp_path / name).write_text(content.replace("0 1", "0 2"))  # which pandas would not have put there
    assert load(tmp_path / name, shape=shape, **options).tensor.shape == shape


@pytest.mark.parametrize(
    ("content", "options", "shape"),
    [
        ("1 5\n3 7\n4 2\n", {"base": 1}, (4,)),
        ("1 2.0\n1 3.0\n", {}, (1,)),
        ("index,value\n1,2\n1,3\n", {}, (1,)),
        ("source target\n" + PLAIN, {"format": "tns"}, (3,)),
        ("source target\n" + PLAIN, {"order": 1}, (3,)),
        ("1 2\n3 4\n5 6\n", {"order": 2}, (3, 2)),
        ("1 2\n1 3\n2 3\n", {"order": 2, "dense": True}, (3, 2)),
    ],
)
def test_vectors_and_matrices_of_whole_numbers_are_read_in_silence(content, options, shape):
    assert load(io.StringIO(content), **options).tensor.shape == shape
