"""Runs the README and the docs: `console` and `pycon` blocks with their output, and `tn` blocks through to C."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from const.dialects.parser import parse
from const.passes import manager, pipelines

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def having(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def shell(command, environment=ENVIRONMENT):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
    return subprocess.run(["bash", "-o", "pipefail", "-c", command], **options)


@having("console")
def test_commands_print_what_is_shown(page, clone):
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console")), re.MULTILINE):
        if command.startswith("cd "):
            os.chdir(command[3:])
            continue
        done = shell(command)
        assert doctest.OutputChecker().check_output(shown, done.stdout, doctest.ELLIPSIS), f"{command}\n{done.stdout}"
        assert done.returncode == ("error:" in shown)


@having("pycon")
def test_python_prints_what_is_shown(page, clone):
    session = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(session)
    assert attempted and not failed


@having("tn")
def test_networks_compile(page):
    for text in blocks(page, "tn"):
        assert "int kernel_compute(" in manager.run([*pipelines.whole(), manager.create("emit-c")], parse(text), print)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def with_source(clone):
    for folder in ("const", "dialects", "passes", "tools"):
        shutil.copytree(ROOT / folder, clone / folder, symlinks=True)


@pytest.mark.parametrize(("number", "file"), [(0, "operators/cube.py"), (1, "levels/flagged.py")])
def test_a_new_operator_or_level_format_is_one_file_and_one_test(number, file, clone):
    source, test = blocks(ROOT / "docs" / "extending.md", "python")[2 * number : 2 * number + 2]
    with_source(clone)
    (clone / "dialects" / file).write_text(source)
    shutil.copy(ROOT / "tests" / "oracle.py", clone)
    (clone / "test_it.py").write_text(test)
    done = shell("python -m pytest -q test_it.py")
    assert done.returncode == 0, done.stdout


def test_a_new_pass_is_one_file_and_one_test(clone):
    page = ROOT / "docs" / "writing-a-pass.md"
    with_source(clone)
    (clone / "passes" / "optimize" / "prefetch_distance.py").write_text(*blocks(page, "python"))
    (clone / "distance.tn").write_text(*blocks(page, "lit"))
    command = re.search("RUN: const-opt(.*)", blocks(page, "lit")[0])[1].replace("%s", "distance.tn")
    done = shell(f"python -c 'import sys, const.tools.opt as opt; sys.exit(opt.main())' {command}")
    assert done.returncode == 0, done.stdout
