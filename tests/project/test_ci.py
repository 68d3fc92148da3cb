"""Tests skip a compiler that is absent. Continuous integration must not pass for that reason."""

import os
import subprocess

import pytest


@pytest.mark.skipif(os.environ.get("CI") != "true", reason="only continuous integration needs every compiler")
@pytest.mark.parametrize(("compiler", "language"), [("gcc", "c"), ("g++", "c++"), ("clang", "c"), ("clang++", "c++")])
def test_the_compiler_is_installed_with_openmp(compiler, language, tmp_path):
    program = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }"
    command = [compiler, "-fopenmp", "-x", language, "-", "-o", tmp_path / "probe"]
    subprocess.run(command, input=program, text=True, check=True)
    subprocess.run([tmp_path / "probe"], check=True)
