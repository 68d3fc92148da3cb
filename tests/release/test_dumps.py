"""Every release's dumps still parse, print and compute. `-k loop` picks those of the loop dialect."""

import re
from functools import cache

import pytest
from release.driver import assert_computes
from release.releases import COMMITS, HERE
from release.samples import EXTENTS, SEMIRINGS, STAGES, TYPES, of_each_release
from release.trials import Declared, declarations, exact_extents, trial
from release.user import assert_equal, opt_each

import const

NETWORKS = of_each_release("NETWORKS", "dumps")
DUMPS = {
    f"{name}.{dialect}": (HERE / f"{name}.{dialect}").read_text("utf-8")
    for name, network in NETWORKS.items()
    for dialect in network.dialects
}


def of_dialect(dialect):
    return [name for name in DUMPS if name.endswith(f".{dialect}")]


@cache
def outputs(texts, flags):
    """A process costs time, so one takes many texts. If it fails, each test finds out for itself."""
    try:
        return dict(zip(texts, opt_each(texts, *flags)))
    except AssertionError:
        return {}


def alike(name):
    """The dumps that go through const-opt together: the loops, or all others that have a schedule, or the rest."""
    dialects = next(group for group in (["loop"], ["sched", "cin"], ["tn"]) if name.partition(".")[2] in group)
    return tuple(DUMPS[each] for dialect in dialects for each in of_dialect(dialect))


def printed(text, beside, *flags):
    return outputs(beside, flags).get(text) or opt_each([text], *flags)[0]


def code(text):
    return [line for line in text.splitlines() if line and not line.startswith("//")]


@pytest.mark.parametrize("name", DUMPS)
def test_a_dump_prints_as_text_that_prints_as_itself(name):
    once = printed(DUMPS[name], alike(name))
    twice = printed(once, tuple(outputs(alike(name), ()).values()))
    assert code(twice) == code(once)
    assert declarations(once) == declarations(DUMPS[name])


@pytest.fixture(scope="module")
def passed():
    """The sources that have passed, with their networks. Two stages of one network may give the same C."""
    return set()


@pytest.mark.parametrize("name", [name for name in DUMPS if not name.endswith(".tn")])
def test_a_dump_computes_in_c(name, passed, tmp_path):
    text, network = DUMPS[name], NETWORKS[name.partition(".")[0]]
    source, header = (printed(text, alike(name), flag) for flag in ("--emit-c", "--emit-c=header"))
    if (source, network) not in passed:
        assert_computes(tmp_path, text, source, header, network)
        passed.add((source, network))


@pytest.mark.parametrize("name", of_dialect("tn"))
def test_a_network_computes_as_it_was_written_and_as_it_was_dumped(name):
    network = NETWORKS[name.partition(".")[0]]
    declared = declarations(network.text)
    operands, want, _ = trial(network, declared, EXTENTS | exact_extents(network, declared), [0.5])
    given = {}
    for key, (cells, present) in operands.items():
        tensor = declared.get(key, Declared())
        cells = cells.astype(tensor.dtype)
        given[key] = const.Tensor((cells[present], present.nonzero()), shape=cells.shape) if tensor.sparse else cells
    for text in (network.text, DUMPS[name]):
        assert_equal(const.compile(text)(**given), want)


# What the dumps cover. The second release knows all that the first does.

FIRST_WORDS = """for in if find insert append mirror clear drain compress prefetch ahead of batch push parallel extent
split by vector unroll gallop probe disjoint sum concatenate limit sparse dense compressed marked hashed register type
index layout levels nnz fibers heaviest copy"""
LOOP_WORDS = {
    "first": FIRST_WORDS,
    "second": f"""{FIRST_WORDS} screen window poll threshold conj pattern computes semiring machine cache memory blocks
    stored skew square calls {" ".join([*SEMIRINGS][1:])}""",
}
FIRST_UPPER_WORDS = "sched cin forall where loops fused workspace stored copy"
UPPER_WORDS = {
    "first": FIRST_UPPER_WORDS,
    "second": f"{FIRST_UPPER_WORDS} by blas kernel blocks conj pattern threshold symmetric semiring machine",
}
REF = r"\w+\[[^]]*\]"
PHRASES = {
    "a loop over every coordinate": r"for \w+ \{",
    "a plain intersection": rf"in {REF} & {REF} \{{",
    "an intersection of three": rf"in {REF} & {REF} & {REF} \{{",
    "a galloping intersection of three": rf"in {REF} & {REF} & {REF} gallop",
    "a union": rf"in {REF} \| {REF}",
    "a union with every coordinate": r"in \* \|",
    "a union within an intersection": rf"in \({REF} \| {REF}\) &",
    "a split by length": r"split \{",
    "a split of an inner level": r"split by \w+\[\w+,",
    "a parallel region in a loop": r"(?m)^ +parallel",
    "a window in a parallel region": r"parallel .*\n +window",
    "a batch that stores": rf"batch {REF} = ",
    "a batch that adds": rf"batch {REF} \+= ",
    "a plain compress": rf"compress {REF} = {REF}\n",
    "a compress by vectors": rf"compress {REF} = {REF} vector",
    "a compress in a drain": r"drain .*\n +compress",
    "a screen in a drain": r"drain .*\n.*\n.*\n +screen",
    "a question whether a workspace was written": r"if \w+\[\]",
    "a clear of one row": r"clear \w+\[\w",
    "a division": rf"= {REF} / {REF}",
    "a negative coefficient": r"= -",
    "64-bit positions": r"index\(i64\)",
    **{
        f"a workspace of levels({levels})": rf"levels\({levels}\)"
        for kind in ("marked", "hashed")
        for levels in (kind, f"{kind},{kind}", f"{kind},dense")
    },
    "a dense result": r": dense\([^)].*\n(extent.*\n)*\n",
    "a scalar result": r": dense\(\).*\n(extent.*\n)*\n",
    "a result of compressed levels": r"levels\(compressed,compressed\)\n(extent.*\n)*\n",
    "a result of dense rows": r"levels\(compressed,compressed,dense\)\n(extent.*\n)*\n",
}


def joined(release, dialects):
    return "".join(DUMPS[name] for dialect in dialects for name in of_dialect(dialect) if name.startswith(release))


def lacking(words, text):
    return [word for word in words if not re.search(rf"\b{word}\b", text)]


@pytest.mark.parametrize("release", COMMITS)
def test_the_loop_dumps_hold_every_word(release):
    assert lacking([*LOOP_WORDS[release].split(), *TYPES], joined(release, ["loop"])) == []


def test_the_loop_dumps_hold_every_phrase():
    assert not [name for name, phrase in PHRASES.items() if not re.search(phrase, joined("second", ["loop"]))]


@pytest.mark.parametrize("release", COMMITS)
def test_the_other_dumps_hold_every_word(release):
    assert lacking(UPPER_WORDS[release].split(), joined(release, [*STAGES][:-1])) == []
