"""const-run: computes a network on tensors from files."""

from __future__ import annotations

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from const import calls, files, requests
from const.calls import showing
from const.dialects.diagnostics import Error, suggestion
from const.dialects.extents import Dimension, Mode
from const.dialects.notation import listed
from const.dialects.semirings import SEMIRINGS
from const.dialects.tn import Network
from const.files import streams
from const.jit import sources
from const.native.threads import count
from const.requests import Request, networks, subscripts
from const.storage.sparse import Operand, Sparse
from const.tools import common

PROG = "const-run"
EXAMPLES = """examples:
  const-run mttkrp.tn T=nell-2.tns.gz B=b.npy C=c.npy -o result.npy
  const-run 'ijk,jr,kr->ir' nell-2.tns.gz b.npy c.npy --explain"""
_VALUES = {"--base": (r"0|1", "0 or 1"), "--shape": (r"\d{1,19}( *[,x] *\d{1,19})*", "extents such as 30,40,5")}


def main() -> int:
    return common.run(PROG, _main)


def _parser() -> common.Parser:
    parser = common.Parser(
        PROG, description="Computes a tensor network. A file's extension names its format.", epilog=EXAMPLES
    )
    parser.add_argument("network", help="a .tn file, a dump in any dialect, or subscripts as for numpy.einsum")
    parser.add_argument(
        "operands", nargs="*", default=[], metavar="[NAME=]FILE", help="subscripts call their operands A, B, C, ..."
    )
    parser.add_argument(
        "-o",
        dest="outputs",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="where to write a result; repeat it for several (default: print a summary)",
    )
    parser.add_argument("--threads", type=int, help="default: OMP_NUM_THREADS, else every core")
    parser.add_argument("--schedule", default="auto", help=listed(sources.OBJECTIVES))
    parser.add_argument("--format", default="auto", help=f"of the result: {listed(requests.FORMATS)}")
    parser.add_argument("--semiring", help=listed(SEMIRINGS))
    parser.add_argument("--threshold", type=float, help="a sparse result keeps entries of at least this magnitude")
    parser.add_argument(
        "--memory", metavar="BYTES", help="for intermediates, as in 4G (default: what the process may use)"
    )
    parser.add_argument("--explain", action="store_true", help="print the plan, and compile even a small problem")
    parser.add_argument(
        "--profile", action="store_true", help="print each statement's estimated and true work and time"
    )
    parser.add_argument("--tune", type=float, metavar="SECONDS", help="time the likeliest plans, and run the fastest")
    parser.add_argument("--emit-tn", metavar="FILE", help="write the network with its measured hints, and any pins")
    parser.add_argument(
        "--base", action="append", default=[], metavar="[NAME=]0|1", help="the first coordinate of text files"
    )
    parser.add_argument(
        "--shape",
        action="append",
        default=[],
        metavar="[NAME=]I,J,K",
        help="the shape of one operand (default: the first)",
    )
    return parser


def _main(argv: Sequence[str]) -> int:
    warnings.showwarning = lambda message, *_, **__: print(f"{PROG}: warning: {message}", file=sys.stderr)
    args = _parser().arguments(argv)
    count(args.threads)
    request = requests.with_threshold(requests.with_semiring(_request(args), args.semiring), args.threshold)
    is_studied = args.explain or args.profile or args.emit_tn is not None or args.tune is not None
    request = requests.with_memory(request, _bytes(args.memory))._replace(always_compile=is_studied)
    declared = networks.without_operands(request)
    paths = _outputs(args.outputs, names := [tensor.name for tensor in declared.results])
    if args.explain and not (args.operands or paths or args.profile or args.emit_tn or args.tune):
        print(showing.explanation(request, None), end="")
        return 0
    if args.emit_tn is not None:
        showing.tn_source(request, None)  # A dump is refused before any work.
        if (text_file := os.path.expanduser(args.emit_tn)) != "-" and not os.path.exists(text_file):
            streams.check_destination(Path(text_file))
    with _interruptible():
        operands = _fitted(request, _load(request, declared, args))
    if args.tune is not None:
        from const.calls import tuning

        request, report = tuning.tune(request, operands, args.threads, args.tune, kept=False)
        print(report, flush=True)
    call = calls.prepare(request, operands, kept=False)
    if args.explain:
        print(showing.explanation(request, call.executable), flush=True)
    with _interruptible():
        found = calls.finish(call, args.threads)
    if args.profile:
        from const.calls import profiling

        print(profiling.profile(request, call, args.threads), flush=True)
    if args.emit_tn is not None:
        common.write_text(text_file, showing.tn_source(request, call.executable))
    for name, result in zip(names, found if len(names) > 1 else [found]):
        if name in paths:
            files.save(paths[name], result)
        else:
            print(_summary(name, result))
    return 0


def _outputs(words: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """The file for each result that has one. A single result needs no name, and its file may have a '=' in its own."""
    paths: dict[str, str] = {}
    for word in words:
        name, equals, path = word.partition("=")
        if len(names) == 1 and not (equals and name in names):
            name, path = names[0], word
        elif not (equals and name.isidentifier()):
            raise Error(f"the network has the results {listed(names)}; say which one, as in -o {names[0]}={word}")
        elif name not in names:
            raise Error(
                f"-o names '{name}', which is no result{suggestion(name, names) or f'; they are {listed(names)}'}"
            )
        elif len(names) > 1 and name in paths:
            raise Error(f"-o names '{name}' twice")
        paths[name] = os.path.expanduser(path)
    for path in paths.values():
        files.check_writable(path)
    if len({*map(os.path.realpath, paths.values())}) < len(paths):
        raise Error("-o gives two results the same file")
    return paths


def _bytes(text: str | None) -> float | None:
    """K, M, G and T are powers of 1,024, with or without a B or an iB after them."""
    if text is None:
        return None
    match = re.fullmatch(r"((?:\d{1,19}(?:\.\d*)?|\.\d+)(?:E\d\d?)?) ?(?:([KMGT])I?)?B?", text.strip().upper())
    if not match or (size := float(match[1]) * (1 << 10 * " KMGT".index(match[2] or " "))) < 1:
        raise Error(f"--memory takes a positive number of bytes, such as 4G or 500M, not '{text}'")
    return size


def _request(args: argparse.Namespace) -> Request:
    word = args.network
    if word == "-" or "/" in word or word.lower().endswith(".tn") or os.path.isfile(word):
        return requests.checked(common.read_text(word), common.display_name(word), args.format, args.schedule)
    if word.endswith("-"):
        raise Error(f"the subscripts end in '-'; quote them, as in '{word}>i', or the shell takes the '>'")
    if os.path.isfile(f"{word}.tn") and "=" in "".join(args.operands):
        raise Error(f"there is no file '{word}'; did you mean '{word}.tn'?")
    return requests.checked(word, None, args.format, args.schedule)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Python hears no signal while C runs. Nothing is being written, so the system may simply end the process."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in handlers.items():
        signal.signal(number, signal.SIG_DFL if callable(handler) else handler)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _by_name(words: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    plain, named = [], {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals or not name.isidentifier() or os.path.exists(word):
            plain.append(word)
        elif name in named:
            raise Error(f"'{name}' is given twice")
        else:
            named[name] = os.path.expanduser(value)
    return plain, named


def _option(flag: str, words: Sequence[str], names: Sequence[str], default_to: Sequence[str]) -> dict[str, list[int]]:
    plain, named = _by_name(words)
    values = {}
    for name, text in (dict.fromkeys(default_to, plain[-1]) | named if plain else named).items():
        if name not in names:
            raise Error(f"{flag} names '{name}', which is no input{suggestion(name, names)}")
        pattern, expected = _VALUES[flag]
        if not re.fullmatch(pattern, text.strip()):
            raise Error(f"{flag} takes {expected}, not '{text}'")
        values[name] = [int(number) for number in re.findall(r"\d+", text)]
    return values


def _load(request: Request, network: Network, args: argparse.Namespace) -> list[files.Loaded]:
    names = requests.names(request)
    paths = requests.in_order(names, *_by_name(args.operands))
    bases, shapes = _option("--base", args.base, names, names), _option("--shape", args.shape, names, names[:1])
    dense = {t.name: not t.sparse for t in network.declared}
    loaded: dict[object, files.Loaded] = {}
    found = []
    for n, (name, path) in enumerate(zip(names, paths)):
        has_dots = not request.file and subscripts.ELLIPSIS in subscripts.split(request.text)[0][n]
        order = None if has_dots else network.tensors[name].order
        base, shape = bases.get(name, [None])[0], shapes.get(name)
        if (key := (path, base, str(shape), order, dense.get(name))) not in loaded:
            loaded[key] = files.load(path, base=base, shape=shape, order=order, dense=dense.get(name))
        found.append(loaded[key])
    detected = {each.detected_base: path for each, path in zip(found, paths)}
    if 0 in detected and 1 in detected:
        doubt = f"{detected[0]} has a coordinate 0, but {detected[1]} has none and is read as 1-based"
        warnings.warn(f"{doubt}; --base 0 or --base NAME=1 settles it", stacklevel=1)
    return found


def _fitted(request: Request, loaded: list[files.Loaded]) -> list[Operand]:
    """A file with no header lacks its trailing empty slices, so it takes a longer extent from whatever else has one."""
    network = networks.without_operands(request, [each.tensor.ndim for each in loaded])
    modes = [
        [network.dimensions[Mode(name, mode)] for mode in range(network.tensors[name].order)]
        for name in requests.names(request)
    ]
    longest: dict[Dimension, int] = {d: d.extent.size or 0 for each in modes for d in each if d.extent.exact}
    for dimensions, each in zip(modes, loaded):
        for dimension, size in zip(dimensions, each.tensor.shape) if len(dimensions) == each.tensor.ndim else ():
            longest[dimension] = max(longest.get(dimension, 0), size)
    _keep_square(longest, modes, loaded)
    operands = []
    for dimensions, each in zip(modes, loaded):
        operand, shape = each.tensor, tuple(longest.get(dimension, 0) for dimension in dimensions)
        short = not each.exact_shape and len(shape) == operand.ndim and shape != operand.shape
        operands.append(operand.resized(shape) if short and isinstance(operand, Sparse) else operand)
    return operands


def _keep_square(longest: dict[Dimension, int], modes: list[list[Dimension]], loaded: list[files.Loaded]) -> None:
    """Nodes that one mode of a graph gains are gained by the other too, unless something else fixes its extent."""
    fixed = {d for dimensions, each in zip(modes, loaded) for d in dimensions if each.exact_shape or d.extent.exact}
    graphs = [dimensions for dimensions, each in zip(modes, loaded) if each.square and len(dimensions) == 2]
    links = [(d, other) for i, j in graphs for d, other in ((i, j), (j, i)) if d not in fixed]
    while short := [(d, other) for d, other in links if longest[d] < longest[other]]:
        longest.update((d, longest[other]) for d, other in short)


def _summary(name: str, result: Operand) -> str:
    if isinstance(result, Sparse):
        kind, values = "sparse", result.entries().values
    else:
        kind, values = "dense", np.ravel(result)
    if not result.shape:
        return f"{name} = {values.sum()}"
    shape = " x ".join(map(str, result.shape))
    wide = values.astype(np.promote_types(values.dtype, "f8"), copy=False)
    with np.errstate(all="ignore"):
        total, norm = wide.sum(), np.linalg.norm(wide)
        if not 1e-150 < norm < 1e150:  # the squares may have left the range of a float
            norm = np.hypot.reduce(np.abs(wide))
    figures = f"{np.count_nonzero(values):,} nonzeros, sum {total:.10g}, norm {norm:.10g}"
    return f"{name}: {kind} {shape}, {result.dtype}, {figures}"
