"""Finds the checks that would never be made. filecheck and lit pass over what they do not recognize."""

import re
import sys
from pathlib import Path

SUFFIXES = (".tn", ".sched", ".cin", ".loop", ".imp", ".test")
DIRECTIVE = re.compile(r"// ([A-Z][A-Z0-9]+)(?:-(?:NEXT|SAME|NOT|DAG|LABEL|EMPTY|COUNT-[1-9]\d*))?:(?: |$)")
EXPECTATION = re.compile(r"// expected-(?:error|remark)(?:-re)? (?:@(?:[+-]\d+|above|below) )?\{\{.+\}\}$")
LOOKS_LIKE_A_DIRECTIVE = re.compile(
    r"//\s*(?:[A-Z][A-Z0-9]+[\w-]*\s*:|[A-Z]{2,}[-_][A-Z]+\b|CHECK|RUN|(?i:check[\w-]*:|run:))"
)


def faults(text):
    commands = re.findall(r"(?m)^// RUN: (.*)", re.sub(r"\\\n// RUN:", "", text))
    used = set()
    for command in commands:
        for options in re.findall(r"\bfilecheck\b([^|]*)", command):
            used.update(",".join(re.findall(r"--check-prefix(?:es)?=(\S+)", options) or ["CHECK"]).split(","))
        if re.search(r"\bnot const-opt\b", command) and not re.search(r"2>&1.*\| (filecheck|diff)", command):
            yield f"a traceback would pass: {command}"
    written = set()
    for line in text.splitlines():
        if LOOKS_LIKE_A_DIRECTIVE.search(line):
            if not (directive := DIRECTIVE.match(line.strip())):
                yield f"misspelt directive: {line}"
            elif directive[1] not in ("RUN", "DEFINE", "REDEFINE"):
                written.add(directive[1])
        elif re.search(r"//\s*exp\w*[-_]|//.*\{\{", line):
            if not EXPECTATION.search(line):
                yield f"misspelt expectation: {line}"
            elif not any("-verify-diagnostics" in command for command in commands):
                yield f"nothing verifies: {line}"
    yield from (f"no command checks the prefix {prefix}" for prefix in sorted(written - used))
    yield from (f"no directive has the prefix {prefix}" for prefix in sorted(used - written))


def main(root):
    files = [
        path for path in sorted(root.rglob("*")) if path.is_file() and "Inputs" not in path.relative_to(root).parts
    ]
    found = [f"{path}: lit does not run this file" for path in files if path.suffix not in (*SUFFIXES, ".py", ".pyc")]
    found += [
        f"{path}: {fault}" for path in files if path.suffix in SUFFIXES for fault in faults(path.read_text("utf-8"))
    ]
    print(*found, sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
