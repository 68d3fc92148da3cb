"""Makes a release write the files in its folder.

Install the release's commit in an environment of its own. Then, in tests/, run that environment's Python:

    python -m release.record second

A later commit must never write them, since they stand for what users have stored. So this writes only what is missing.
"""

import json
import pickle
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from release.interface import described
from release.releases import COMMITS, HERE
from release.samples import PROTOCOLS, STAGES
from release.user import tool

import const


def missing(path):
    path.parent.mkdir(exist_ok=True)
    return not path.exists()


def record_dumps(folder, name, network):
    """Each dump is made of the one before."""
    text, flags = network.text, STAGES | dict(network.stages)
    for dialect in network.dialects:
        if missing(path := folder / f"{name}.{dialect}"):
            passes = network.passes or ("" if text.startswith(f"dialect {dialect}") else flags[dialect])
            path.write_text(tool("const-opt", *passes.split(), text=text).stdout, "utf-8")
        text = path.read_text("utf-8")


def record_folder(path, arguments, write_inputs):
    with tempfile.TemporaryDirectory() as inputs:
        write_inputs(Path(inputs))
        tool("const-decompose", *arguments.split(), "--iterations=3", "--tol=0", "-o", path.resolve(), cwd=inputs)


def record(release):
    samples, folder = import_module(f"release.{release}.samples"), HERE / release
    for name, (values, sparse) in samples.FILES.items():
        if missing(path := folder / "files" / name):
            const.write(path, const.Tensor(values) if sparse else values)
    for name, network in samples.NETWORKS.items():
        record_dumps(folder / "dumps", name, network)
    for name, value in samples.objects():
        for protocol in PROTOCOLS:
            if missing(path := folder / "pickles" / f"{name}.{protocol}.pickle"):
                path.write_bytes(pickle.dumps(value, protocol))
    for name, arguments in getattr(samples, "FOLDERS", {}).items():
        if missing(path := folder / "folders" / name):
            record_folder(path, arguments, samples.write_inputs)
    # This comes last since it imports Dask, which from then on puts tracebacks, and so paths, in pickled errors.
    if missing(path := folder / "interface.json"):
        path.write_text(json.dumps(described(samples.TOOLS), indent=2) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in COMMITS:
        sys.exit(f"usage: python -m release.record {'|'.join(COMMITS)}")
    record(sys.argv[1])
