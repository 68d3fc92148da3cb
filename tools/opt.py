"""const-opt: runs passes on a module, as mlir-opt does."""

from __future__ import annotations

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields

from const.dialects.diagnostics import Error, Location
from const.dialects.modules import DIALECTS
from const.dialects.parser import parse
from const.passes import manager, pipelines
from const.tools import common, expectations

PROG, SPLIT = "const-opt", "// -----"


def main() -> int:
    return common.run(PROG, _main)


def _parser() -> common.Parser:
    parser = common.Parser(
        PROG,
        usage="%(prog)s [options] [passes] [input]",
        description="Runs passes, in the order given, on a tensor network or on any dialect that it prints.",
    )
    parser.add_argument("input", nargs="?", default="-", help="a file (default: standard input)")
    parser.add_argument(
        "-o", dest="output", default="-", metavar="FILE", help="where to write (default: standard output)"
    )
    passes = parser.add_argument_group("passes", 'Options go after an equals sign: --solve-fusion="objective=time".')
    passes.add_argument(
        "-O", action="store_true", help="The pipeline of const-run and const.einsum, up to optimized loops."
    )
    for name, each in manager.registry().items():
        options = ", ".join(_option_help(option.name, option.metadata.get("choices")) for option in fields(each))
        text = f"{each.__doc__} {options and f'Options: {options}.'}"
        passes.add_argument(f"--{name}", action="store_true", help=text.replace("%", "%%"))
    passes.add_argument("--pass-pipeline", metavar="LIST", help="Passes as text: 'binarize,solve-fusion{max-order=2}'.")
    debugging = parser.add_argument_group(
        "debugging", "Dumps go to standard error. Each flag may start with --mlir- too."
    )
    for when in ("before", "after"):
        debugging.add_argument(
            f"--print-ir-{when}", action="append", default=[], metavar="PASS", help=f"dump {when} these passes"
        )
        debugging.add_argument(f"--print-ir-{when}-all", action="store_true", help=f"dump {when} each pass")
    debugging.add_argument(
        "--print-ir-after-change", action="store_true", help="dump only after a pass that changed the IR"
    )
    debugging.add_argument("--print-ir-after-failure", action="store_true", help="dump only after a pass that failed")
    debugging.add_argument("--remarks", action="store_true", help="say what each pass did or declined to do, and why")
    debugging.add_argument("--timing", action="store_true", help="report the time that each pass took")
    debugging.add_argument(
        "--split-input-file", action="store_true", help=f"treat the pieces between '{SPLIT}' lines apart"
    )
    debugging.add_argument(
        "--verify-diagnostics", action="store_true", help="check errors against expected-error comments"
    )
    return parser


def _option_help(name: str, choices: Sequence[str] | None) -> str:
    return name.replace("_", "-") + (f"={'|'.join(choices)}" if choices else "")


def _main(argv: Sequence[str]) -> int:
    # argparse forgets the order of flags, so the passes are picked out first.
    requested: list[manager.Pass | None] = []  # None stands for -O, which depends on the dialect
    rest, words = [], iter(re.sub("^--?(mlir-)?(?=[a-z]{2})", "--", word) for word in argv)
    for word in words:
        flag, equals, options = word.partition("=")
        if flag == "--pass-pipeline":
            requested += manager.parse_pipeline(options if equals else next(words, "?"))
        elif flag.startswith("--") and flag[2:] in manager.registry():
            requested.append(manager.create(flag[2:], options))
        elif word == "-O":
            requested.append(None)
        else:
            rest.append(word)
    args = _parser().arguments(rest)
    args.print_ir_before, args.print_ir_after = _pass_names(args.print_ir_before), _pass_names(args.print_ir_after)
    text, file = common.read_text(args.input), common.display_name(args.input)
    outputs, failed, nanoseconds = [], False, Counter[str]()
    for piece in _pieces(text) if args.split_input_file else [text]:
        diagnostics: list[expectations.Diagnostic] = []
        try:
            outputs.append(_compile(piece, file, requested, args, diagnostics, nanoseconds))
        except Error as error:
            diagnostics.append(("error", error))
        if args.verify_diagnostics:
            diagnostics = [("error", error) for error in expectations.unmet(piece, file, diagnostics)]
        for severity, each in diagnostics:
            print(each.at.message(severity, each.cause) if each.at else f"{PROG}: {severity}: {each}", file=sys.stderr)
            failed |= severity == "error"
    if args.timing:
        _report(nanoseconds)
    if args.output == "-" or not failed:
        common.write_text(args.output, f"{SPLIT}\n".join(outputs))
    return int(failed)


def _pass_names(lists: list[str]) -> set[str]:
    """A pipeline stands for its passes."""
    names = [name.strip() for each in lists for name in each.split(",")]
    return {inner.name for name in names for inner in manager.create(name).expand()}


def _pieces(text: str) -> list[str]:
    """Each piece is padded with blank lines, so that its line numbers are those of the file."""
    pieces, line = [], 0
    for piece in re.split(f"(?m)^[ \t]*{SPLIT}[ \t\r]*$", text):
        pieces.append("\n" * line + piece)
        line += piece.count("\n")
    return pieces


def _compile(
    text: str,
    file: str,
    requested: list[manager.Pass | None],
    args: argparse.Namespace,
    diagnostics: list[expectations.Diagnostic],
    nanoseconds: Counter[str],
) -> str:
    start = time.perf_counter_ns()
    module = parse(text, file)
    nanoseconds["(parser)"] += time.perf_counter_ns() - start
    dialect, at = module.dialect, module.at or Location(file, 1, 1)
    only_some = args.print_ir_after_change or args.print_ir_after_failure
    after = (
        set(manager.registry())
        if args.print_ir_after_all or (only_some and not args.print_ir_after)
        else args.print_ir_after
    )
    stops_early = any(wanted and wanted.target not in DIALECTS and wanted.source == "cin" for wanted in requested)

    def tell(text: str, place: Location | None = None) -> None:
        diagnostics.append(("remark", Error(text, place or at)))

    for wanted in requested:
        whole = pipelines.planning(dialect) if stops_early else pipelines.whole(dialect)
        for each in manager.completed([wanted] if wanted else whole, dialect):
            if args.print_ir_before_all or each.name in args.print_ir_before:
                _dump(f"Before {each.name}", module)
            start = time.perf_counter_ns()
            try:
                result = manager.apply(each, module, tell, tell if args.remarks else None)
            except Error as error:
                if each.name in after:
                    _dump(f"After {each.name} Failed", getattr(error, "produced", None) or module)
                raise
            nanoseconds[each.name] += time.perf_counter_ns() - start
            if (
                each.name in after
                and not args.print_ir_after_failure
                and (result != module or not args.print_ir_after_change)
            ):
                _dump(f"After {each.name}", result)
            module, dialect = result, each.target
    return str(module)


def _dump(title: str, module: object) -> None:
    print(f"// -----// IR Dump {title} //----- //\n{module}", file=sys.stderr)


def _report(nanoseconds: Counter[str]) -> None:
    total = max(nanoseconds.total(), 1)
    print("===--- Execution time report ---===", file=sys.stderr)
    for name, each in [*nanoseconds.items(), ("Total", total)]:
        print(f"{each / 1e9:9.4f} s ({each / total:6.1%})  {name}", file=sys.stderr)
