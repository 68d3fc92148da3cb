"""Rutherford-Boeing files, and the Fortran formats of their fields."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from const import Error, read, write

MATRIX = np.array([[1.5, 0, -2e-120, 0], [0, 1 / 3, 0, 0], [4, 0, 0, 0]])


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("matrix", [MATRIX, np.arange(-600, 600).reshape(30, 40)])
def test_scipy_agrees_on_rutherford_boeing(tmp_path, matrix):
    scipy.io.hb_write(tmp_path / "a.rua", scipy.sparse.csc_array(matrix))
    assert_same(read(tmp_path / "a.rua").to_numpy(), matrix)
    write(tmp_path / "a.rb", matrix)
    assert_same(scipy.io.hb_read(tmp_path / "a.rb", spmatrix=False).toarray(), matrix)


def boeing(kind, layout="", *values, right_hand_side=False, indices="122"):
    """The lower triangle of a 2 x 2 matrix, in fields that touch."""
    cards = [2 + len(values) + right_hand_side, 1, 1, len(values), *[1] * right_hand_side]
    lines = ["A title", "".join(f"{n:14}" for n in cards), f"{kind:14}{2:14}{2:14}{3:14}{0:14}"]
    lines += [f"{'(80I1)':16}{'(80I1)':16}{layout}", *["F             1"] * right_hand_side, "134", indices, *values]
    return "\n".join([*lines, *["9.0 9.0"] * right_hand_side, ""])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (boeing("RUA", "(2D8.1)", " 0.1D+01-0.2D+01", " 0.3D 01"), [[1.0, 0], [-2, 3]]),
        (boeing("rra", "(1P,3E9.2)", " 1.00E+00-2.00E+00 3.00-100"), [[1, 0], [-2, 3e-100]]),
        (boeing("RSA", "(1P3F5.1)", " 10.0-20.0 30.0", right_hand_side=True), [[1.0, -2], [-2, 3]]),
        (boeing("iza", "(3I2)", " 0-2 0"), [[0, 2], [-2, 0]]),
        (boeing("cha", "(4F3.0)", " 1. 0. 2.-1.", " 3. 0."), [[1, 2 + 1j], [2 - 1j, 3]]),
        (boeing("psa"), [[1.0, 1], [1, 1]]),
    ],
)
def test_the_rutherford_boeing_files_that_scipy_refuses(content, expected):
    for text in (content, content.replace("\n", "  \r\n"), "\ufeff" + content.rstrip()):
        assert_same(read(io.StringIO(text)).to_numpy(), np.array(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing("rue"), ":3:1: .*finite elements"),
        (boeing("rua", "(3X)", "1 2 3"), ":4:1: .*expected a format"),
        (boeing("rua", "(3F3.0)", " 1. x. 3."), ":7:1: .*found 'x.'"),
        (boeing("rua", "(3F3.0)", " 1. 2."), ":7:1: .*promises 3 numbers.*truncated"),
        (boeing("pua", indices="123"), ":6:1: .*row 3 is outside 1 to 2"),
        (boeing("pua").replace("134", "143"), ":5:1: .*pointers must rise"),
        (boeing("psa", indices="121"), ":6:1: .*mirror image"),
        ("1 1 2.5\n", ":2:1: .*Rutherford-Boeing header"),
    ],
)
def test_a_bad_rutherford_boeing_file(content, message):
    with pytest.raises(Error, match=message):
        read(io.StringIO(content), format="rb")


@pytest.mark.parametrize(
    "column",
    [
        np.array([1, -2e-120, 3e120, 4, 5, 6e-200]),
        np.array([1.5, -2, -3, 4, 5, 6, -7], "f4"),
        np.array([1.0, 2, 3e100]),
    ],
)
def test_scipy_writes_fields_that_are_one_too_narrow(column):
    scipy.io.hb_write(file := io.StringIO(), scipy.sparse.csc_array(column[:, None]))
    assert read(io.StringIO(file.getvalue())).data.tolist() == column.tolist()


def column(layout, lines, count, kind="rua"):
    """The values of a matrix of one full column."""
    head = ["A title", f"{2 + len(lines):14}{1:14}{1:14}{len(lines):14}", f"{kind:14}{count:14}{1:14}{count:14}{0:14}"]
    structure = [f"{'(2(1X,I2.2))':16}{'(40I2)':16}{layout}", f" 01 {count + 1:02}"]
    structure.append("".join(f"{n + 1:2}" for n in range(count)))
    return read(io.StringIO("\n".join([*head, *structure, *lines, ""]))).to_numpy().ravel().tolist()


# gfortran reads the same values.
BY_FORTRANS_RULES = [
    ("(10F8.2)", ["     150      -5    1.25"], [1.5, -0.05, 1.25]),
    ("(10F8.2)", ["150"], [1.5]),
    ("(E8.2,D8.1,G8.3,ES8.2,EN8.2)", ["   150E1   15d-1    1500   150+2   150-1"], [15, 0.15, 1.5, 150, 0.15]),
    ("(2(1PE12.4))", ["  1.5000E+01 -2.5000E-01", "      3.0000"], [15, -0.25, 0.3]),
    ("(F4.1,2P,F4.1)", [" 1.5 1.5", " 1.5  15"], [1.5, 0.015, 0.015, 0.015]),
    ("(-1p2f6.1)", ["   1.5 1.5e0"], [15, 1.5]),
    ("(3P,F8.1)", ["     4.1"], [0.0041]),  # 4.1 / 1000 is another double
    ("(F24.23)", ["                       1"], [1e-23]),
    ("(F3.0,2(F2.1,2(F1.0)))", ["  115231545", "25672589", "35"], [1, 1.5, 2, 3, 1.5, 4, 5, 2.5, 6, 7, 2.5, 8, 9, 3.5]),
    ("(2(F2.0),F3.1)", [" 1 2 35", " 4 5 65"], [1, 2, 3.5, 4, 5, 6.5]),
    ("(2(1X,F3.1))", ["9 159 25", "# 35"], [1.5, 2.5, 3.5]),
    ("(T5,F2.0,TL6,F2.0,TR4,F2.0)", ["11223344"], [33, 11, 44]),
    ("(F3.0/F3.1,2/F3.2)", ["  1 99", " 25", "skipped", "125", "  4", " 15", "", "  5"], [1, 2.5, 1.25, 4, 1.5, 0.05]),
    ("( 2 E 12.4 E3, SP, : )", [" 0.1500E+002-0.2500E-100"], [15, -0.25e-100]),
    ("(3F6.1)", [" 1 5        - 2 5 "], [1.5, 0, -2.5]),
    ("(BZ,2F4.1,BN,F4.1)", ["1 5  2  1 5 "], [105, 20, 1.5]),
    ("(BZ,E8.1)", ["1.5E+1  "], [1.5e100]),
    ("(3F4.1)", [" 1.5", "", " 2.5"], [1.5, 0, 0, 0, 0, 0, 2.5]),
    ("(3F4.1)", [" 1.5 2.5 3.5", " 4.5 9.9 bad"], [1.5, 2.5, 3.5, 4.5]),
    ("(2F5.1)", ["  1 5.25E1"], [1.5, 2.5]),
    ("(4E18.1)", [f"{'1.5E+00':>18}" * 4 + "00000010"], [1.5] * 4),
    ("(2F9.1)", ["     -Inf  1.5Q+01"], [-np.inf, 15]),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("layout", "lines", "expected"), BY_FORTRANS_RULES)
def test_fields_are_read_by_fortrans_rules(layout, lines, expected):
    assert column(layout, lines, len(expected)) == expected


def test_integers_have_no_implied_point_or_scale():
    assert column("(1P,2I4.3,G4.2)", [" 007 1 2 150   9"], 3, "iua") == [7, 12, 150]
    assert column("(5I2)", [" 110 2 0 0"], 3, "iua") == [1, 10, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("layout", "lines", "expected"),
    [
        ("(1E12.4)", ["  1.5000E+001"], [15]),
        ("(1E12.4)", ["  1.5000E+001  2.0000E+000"], [15]),
        ("(2(1PE12.4))", ["  1.5000E+001  2.5000E+001", " -1.5000E+001  0.0000E+000"], [15, 25, -15]),
        ("(3P,4F20.12)", ["4.1 2.5e0", "0"], [0.0041, 2.5, 0]),
        ("(10I8)", ["1 3 4 0"], [1, 3, 4]),
    ],
)
def test_numbers_that_ignore_the_widths_are_parted_by_blanks(layout, lines, expected):
    assert column(layout, lines, len(expected)) == expected


def test_a_number_outside_its_field_gets_no_implied_point_but_a_warning():
    with pytest.warns(UserWarning, match=":7:1: .*'2' gets no implied point"):
        assert column("(4E20.12)", ["1.5 2 3"], 3) == [1.5, 2, 3]


@pytest.mark.parametrize(
    ("layout", "lines", "message"),
    [
        ("(2E12.4)", ["  1.5000E+001"], r":7:1: .*'1.5000E\+001' runs past its field"),
        ("(F4.1)", [" 1.5"], ":7:1: .*promises 2 numbers.*truncated"),
        ("(F4.1)", [" 1.5", " 2.5", " 3.5"], "promises 2 numbers.*more"),
        ("(2F4.1)", [" 1.5  1E"], ":7:1: .*found '1E'"),
        ("(2F4.1)", [" 1.5   #"], ":7:1: .*found '#'"),
        *((bad, [" 1.5 2.5"], ":4:1: .*for the values") for bad in ["", "(2(F4.1)", "(2A4)", "(F4.1,(1X))"]),
        ("(9999(9999(9999F4.1)))", [" 1.5 2.5"], ":4:1: .*expected a format"),
    ],
)
def test_bad_fields(layout, lines, message):
    with pytest.raises(Error, match=message):
        column(layout, lines, 2)


def test_a_huge_count_is_refused_before_anything_is_allocated():
    with pytest.raises(Error, match=r"promises 10+1 numbers.*truncated"):
        read(io.StringIO(boeing("pua").replace(f"{2:14}{3:14}", f" {10**15}{3:14}")))
