"""Run with `lit -sv lit_tests`. A test's suffix names the dialect that it is written in."""

import os
import sys

import lit.formats

config = globals()["config"]  # lit supplies it
config.name = "CoNST"
config.test_format = lit.formats.ShTest()
config.suffixes = [".tn", ".sched", ".cin", ".loop", ".imp", ".test"]
config.excludes = ["Inputs"]
config.test_source_root = os.path.dirname(os.path.abspath(__file__))
config.test_exec_root = os.path.join(os.path.dirname(config.test_source_root), "build", "lit")

# The tools of the environment that lit itself is in come first.
config.environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), config.environment["PATH"]])
config.environment["PYTHONUTF8"] = "1"
config.substitutions += [
    ("%{inputs}", os.path.join(config.test_source_root, "Inputs")),
    ("%{python}", sys.executable),
    # Ends a const-opt command, and fails with the dump if a pass changed any piece of the test.
    ("%{changes-nothing}", "--split-input-file --print-ir-after-change %s -o %t 2>&1 | diff /dev/null -"),
]
config.recursiveExpansionLimit = 2
