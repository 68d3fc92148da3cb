"""The wheel is whole, and works away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PLACES = {"const": "const", "dialects": "const/dialects", "passes": "const/passes", "tools": "const/tools"}


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_wheel(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in PLACES:
        shutil.copytree(
            ROOT / folder, source / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__", ".*")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    files = {
        f"{place}/{path.relative_to(source / folder)}"
        for folder, place in PLACES.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    output(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("const_compiler-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == files | {"const/py.typed"}

    output(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", site, wheel)
    shutil.rmtree(source)
    shutil.copytree(ROOT / "examples" / "demo", work)
    away = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}}
    places = output(sys.executable, "-c", "import const.passes as p, const.tools as t; print(p, t)", **away)
    assert places.count(str(site)) == 2
    assert output(site / "bin/const-run", "--version", **away) == f"const-run {wheel.name.split('-')[1]}\n"
    stated = output(sys.executable, "-c", "import const; print(const.__version__)", **away)
    assert wheel.name.split("-")[1] == stated.strip()
    summary = output(site / "bin/const-run", "mttkrp.tn", "T=t.tns", "B=b.txt", "C=c.txt", **away)
    assert summary.startswith("R: dense 3 x 4, float64, 12 nonzeros, sum 64.5,")
    assert "int kernel_compute(" in output(site / "bin/const-opt", "-O", "--emit-c", "mttkrp.tn", **away)
