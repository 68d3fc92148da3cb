"""Damaged text in any dialect gets a located error or a valid result. CONST_TEST_CASES makes a longer run."""

import os
import re
import subprocess
from functools import cache

import numpy as np
import pytest
import strategies
from strategies import pick

import const
from const.dialects.parser import parse
from const.passes import manager, pipelines
from const.passes.emit_c import EmitC
from const.passes.optimize.parallelize import Parallelize

CASES = int(os.environ.get("CONST_TEST_CASES", "40"))
SEED = int(os.environ.get("CONST_TEST_SEED", "0"))
MUTANTS = {"tn": 3 * CASES, "sched": 4 * CASES, "cin": 4 * CASES, "loop": 6 * CASES, "optimized": 8 * CASES}
MUTANTS |= {"imp": 3 * CASES, "rewritten": 3 * CASES}

# Random networks seldom come to a batch, a prefetch or a vector flush.
TUNED = [
    """tensor T : sparse(?, ?, ?)
    tensor B : dense(?, 16)
    tensor C : dense(?, 16)
    tensor R : dense(?, 16, 16)
    W(i,j,z) = T(i,j,k) * C(k,z) loops(i,j,k,z)
    R(i,y,z) = W(i,j,z) * B(j,y) loops(i,j,y,z)""",
    """tensor A : sparse(?, ?)
    tensor B : dense(?, 24)
    R(i,j) = A(i,k) * B(k,j) loops(i,k,j)""",
    """X(i,j) = A(i,k) * B(k,j) loops(i,k,j)
    R(i,j) = X(i,j) * M(i,j) loops(i,j)""",
]

TOKEN = re.compile(r"//[^\n]*|\w+|\+=|\S")
KINDS = [  # a token mostly gives way to one of its kind, which keeps the text parseable
    ["dense", "compressed", "fused", "marked", "hashed", "register", "sparse"],
    ["i32", "i64", "f32", "f64", "c64", "c128"],
    ["insert", "append", "clear", "find", "drain", "if"],
    ["vector", "unroll", "gallop", "probe", "split", ""],
    ["disjoint", "sum", "concatenate"],
    ["layout", "stored", "heaviest", "levels", "workspace", "nnz"],
    ["=", "+="],
    ["*", "+", "-"],
    ["&", "|"],
    ["const", "let", "var"],
    ["vectorize", "unrolled", "jam", "keep", "static"],
]
NUMBERS = ["?", "0", "1", "2", "3", "16", "4096", "4097", str(2**31), str(2**62), str(2**63)]
STRAYS = [*"()[]{},:?~`*\n\0μ²", "int", "for", "1e308", "0.5", "copy(A0)", "fibers(0: 0)", "limit 2", "vector", "split"]


def alternatives(token, tokens):
    if token.isdigit() or token == "?":
        return NUMBERS
    if kinds := [kind for kind in KINDS if token in kind]:
        return kinds[0]
    shape = r"[A-Z]\w*" if token[0].isupper() else r"[a-z]\d?"
    return sorted({other for other in tokens if re.fullmatch(shape, other)}) if re.fullmatch(shape, token) else []


def mutate_token(rng, text):
    found = list(TOKEN.finditer(text))
    tokens = [token[0] for token in found]
    if rng.random() < 0.85 and (known := [token for token in found if alternatives(token[0], [token[0]])]):
        token = pick(rng, known)
        new = pick(rng, [other for other in alternatives(token[0], tokens) if other != token[0]] or STRAYS)
    else:
        token = pick(rng, found)
        new = pick(rng, ["", pick(rng, tokens), pick(rng, STRAYS), f"{token[0]} {pick(rng, STRAYS)} "])
    return text[: token.start()] + new + text[token.end() :]


def mutate_phrase(rng, text):
    """Drops an attribute or an index, swaps two neighbours in a list, or puts one reference in the place of another."""
    refs = re.findall(reference := r"\b[A-Z]\w*[(\[][\w,]*[)\]]", text) or [""]
    pattern, new = pick(
        rng,
        [
            (r" [a-z]+\([\w,: ]*\)", ""),
            (r",\w+\b", ""),
            (r"\b(\w+),(\w+)\b", r"\2,\1"),
            (reference, pick(rng, refs)),
            (r"(?<=for )(\w+) in [^{]*", r"\1 "),
            (r"forall\((\w+), forall\((\w+),", r"forall(\2, forall(\1,"),
        ],
    )
    if not (found := list(re.finditer(pattern, text))):
        return mutate_token(rng, text)
    match = pick(rng, found)
    return text[: match.start()] + match.expand(new) + text[match.end() :]


def mutate_lines(rng, text):
    """Deletes, repeats or moves a line or a whole block, or takes the braces off a block."""
    lines = text.split("\n")
    start = stop = rng.integers(len(lines))
    while "".join(lines[start : stop + 1]).count("{") > "".join(lines[start : stop + 1]).count("}") and lines[stop:]:
        stop += 1
    piece, rest = lines[start : stop + 1], lines[:start] + lines[stop + 1 :]
    near = int(np.clip(start + rng.integers(-4, 5), 0, len(rest)))
    place, new = pick(rng, [(start, []), (start, piece * 2), (start, piece[1:-1]), (near, piece), (near, piece)])
    return "\n".join([*rest[:place], *new, *rest[place:]])


def mutant(rng, text):
    for _ in range(pick(rng, [1, 1, 1, 2, 3])):
        if TOKEN.search(text):
            text = pick(rng, [mutate_token, mutate_phrase, mutate_lines])(rng, text)
    return text


def ignore(remark):
    pass


def optimizations():
    return [Parallelize(0) if name == "parallelize" else manager.create(name) for name in pipelines.LOOP_PASSES]


@cache
def originals():
    """The text of some networks at each stage."""
    rng, found = np.random.default_rng(SEED), {stage: [] for stage in MUTANTS}
    for text in [*TUNED * (1 + CASES // 400), *(strategies.network(rng)[0] for _ in range(CASES // 4))]:
        module = parse(text)
        planning = manager.parse_pipeline(f"binarize,solve-fusion{{objective={pick(rng, ['order', 'time'])}}}")
        stages = [[], planning, [manager.create("build-cin")], [manager.create("lower-taco")], optimizations()]
        stages += [[manager.create("lower-levels")], [each() for each in EmitC.needs]]
        for texts, passes in zip(found.values(), stages):
            module = manager.run(passes, module, ignore)
            texts.append(str(module))
    return found


def refusal(error):
    assert error.at and error.at.line >= 1 and error.at.column >= 1, f"no place is given for: {error}"


def compiled(text, optimize):
    """The C for some text, or None if it is refused."""
    try:
        module = parse(text)
    except const.Error as error:
        return refusal(error)
    assert str(parse(str(module))) == str(module)
    passes = [manager.create("binarize")] * (module.dialect == "tn") + optimizations() * (
        optimize and module.dialect != "imp"
    )
    for each in manager.completed([*passes, manager.create("emit-c")], module.dialect):
        if module.dialect == "cin":
            assert manager.create("emit-dot").run(module, ignore).startswith("digraph")
            assert "int main()" in manager.create("emit-taco").run(module, ignore)
        try:
            module = manager.apply(each, module, ignore)
        except const.Error as error:
            return refusal(error)
    return module


def mutants(stage):
    for number in range(MUTANTS[stage]):
        rng = np.random.default_rng([SEED, list(MUTANTS).index(stage), number])
        yield mutant(rng, pick(rng, originals()[stage])), rng.random() < 0.5


@pytest.mark.parametrize("stage", MUTANTS)
def test_mutants(stage, tmp_path):
    accepted = {}
    for text, optimize in mutants(stage):
        try:
            source = compiled(text, optimize)
        except Exception as error:
            error.add_note(f"{'With' if optimize else 'Without'} the loop passes, on:\n{text}")
            raise
        if source and text not in originals()[stage]:
            accepted[source] = text
    assert MUTANTS[stage] // 20 < len(accepted) < MUTANTS[stage], "the mutants must reach the passes, and be damaged"
    for source, text in list(accepted.items())[: CASES // 4]:
        (tmp_path / "kernel.c").write_text(source)
        done = subprocess.run(
            ["cc", "-fsyntax-only", "-fopenmp", tmp_path / "kernel.c"], capture_output=True, text=True
        )
        assert not done.returncode, f"{text}\n{done.stderr}"
