"""const-run on files, and the manners of both tools."""

import os
import re
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from oracle import assert_matches, dense, whole_numbers

import const
from const.tools import run

TOOLS = ["const-run", "const-opt"]
rng = np.random.default_rng(0)
T, B, C = whole_numbers(rng, (3, 4, 5), 0.5), whole_numbers(rng, (4, 2), 1), whole_numbers(rng, (5, 2), 1)
FILES = {
    "mttkrp.tn": "tensor R : dense(?, ?)\nR(i,r) = T(i,j,k) * B(j,r) * C(k,r)\n",
    "declared.tn": "tensor A : sparse(4, 6)\nR(i,j) = A(i,j)\n",
    "shared.tn": "W(i,j) = A(i,j)\nR(a) = W(a,b) * v(b)\n",
    "both.tn": "results R, s\ntensor R : dense(?, ?)\nR(i,r) = T(i,j,k) * B(j,r) * C(k,r)\ns = R(i,r) reduce(max)\n",
    "bad.tn": "R(i,j) = A(i,j) *\n",
    "one.tns": "1 1 2.0\n",
    "two.tns": "1 1 3.0\n2 2 4.0\n",
    "wide.tns": "1 7 1.0\n",
    "ragged.tns": "1 1 1.0\n2 2 1.0\n2 1.0\n",
    "zero.tns": "0 0 1.0\n1 1 2.0\n",
    "v.txt": "1\n2\n3\n",
    "graph.edges": "1 2\n1 2\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    for name, array in {"t.tns.gz": T, "b.npy": B, "c.npy": C}.items():
        const.write(name, array)
    return tmp_path


@pytest.fixture
def const_run(capsys):
    """The tool within this process, which is quicker. A refusal is raised."""

    def call(line):
        assert run._main(line.split()) == 0
        return capsys.readouterr().out

    return call


def command(line):
    tool, *words = line.split()
    start = f"import sys; from const.tools import launch; sys.exit(launch.{tool.removeprefix('const-')}())"
    return [sys.executable, "-c", start, *words]


def process(line, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(command(line), text=True, timeout=120, **options)


@pytest.mark.parametrize(
    "line",
    [
        "mttkrp.tn C=c.npy T=t.tns.gz B=b.npy -o r.npy",
        "mttkrp.tn t.tns.gz -o r.mtx b.npy C=c.npy --schedule paper",
        "ijk,jr,kr->ir t.tns.gz b.npy c.npy -o r.tns.xz --threads 2",
        "012,13,23->03 t.tns.gz b.npy c.npy -o r.npy",
        "ijk,jr,kr->ir t.tns.gz b.npy c.npy -o r.npz --format sparse",
    ],
)
def test_the_result_goes_to_a_file(const_run, line):
    assert const_run(line) == ""
    assert_matches(dense(const.read(re.search(r"-o (\S+)", line)[1])), np.einsum("ijk,jr,kr->ir", T, B, C))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "figures"),
    [
        ([3.0, -4.0], "2 nonzeros, sum -1, norm 5"),
        ([0.0, 0.0], "0 nonzeros, sum 0, norm 0"),
        ([3e200, 4e200], "2 nonzeros, sum 7e+200, norm 5e+200"),
        ([3e-200, 4e-200], "2 nonzeros, sum 7e-200, norm 5e-200"),
        ([np.inf, -np.inf], "2 nonzeros, sum nan, norm inf"),
    ],
)
def test_the_summary(const_run, values, figures):
    np.save("x.npy", values)
    assert const_run("i x.npy") == f"R: dense 2, float64, {figures}\n"
    assert const_run("i x.npy --format sparse") == f"R: sparse 2, float64, {figures}\n"


def test_memory_is_a_number_of_bytes(const_run):
    const.write("cube.npy", np.ones((20, 20, 20)))
    line = "abc,ade,bdf,cef-> cube.npy cube.npy cube.npy cube.npy --explain --memory "
    sliced, whole = const_run(line + "0.25M"), const_run(line + "4GiB")
    assert "to fit in 256.0 KiB" in sliced and "slices" not in whole and sliced.endswith("R = 64000000.0\n")
    assert "to fit in 256.0 KiB" in const_run(line + "2.62144e5")
    with pytest.raises(const.Error, match="--memory takes a positive number of bytes, such as 4G or 500M, not '4X'"):
        const_run(line + "4X")


def test_a_scalar_is_printed(const_run):
    assert const_run("ii two.tns") == "R = 7.0\n"


def test_explain_needs_no_operands(const_run):
    plan, informed = const_run("mttkrp.tn --explain"), const_run("mttkrp.tn t.tns.gz b.npy c.npy --explain")
    assert all(title in text for title in ("Tree", "Loops", "Estimates") for text in (plan, informed))
    assert "guesses" in plan
    assert "guesses" not in informed
    assert "R: dense 3 x 2" in informed


@pytest.mark.parametrize(
    ("line", "want"),
    [
        ("ij,j two.tns v.txt", [3, 8]),
        ("ij,j one.tns v.txt", [2]),  # an extent of 1 is cut short like any other, and must not broadcast
        ("...j,j two.tns v.txt", [3, 8]),
        ("i...,i two.tns v.txt", [3, 8]),
        ("ij,ij->ij one.tns two.tns", [[6, 0], [0, 0]]),
        ("...,... one.tns two.tns", [[6, 0], [0, 0]]),
        ("ii wide.tns", 0),
        ("declared.tn two.tns", np.pad(np.diag([3, 4]), ((0, 2), (0, 4)))),
        ("shared.tn two.tns v.txt", [3, 8]),
        ("ij,j two.tns v.txt --shape 4,3", [3, 8, 0, 0]),
        ("ij,j two.tns v.txt --base A=0", [0, 6, 12]),
        ("ij,j graph.edges v.txt", [4, 0, 0]),
        ("ij,jk,k graph.edges graph.edges v.txt", [0, 0, 0]),
    ],
)
def test_a_headerless_file_takes_its_extents_from_elsewhere(const_run, line, want):
    const_run(f"{line} -o r.npy")
    assert_matches(np.load("r.npy"), np.array(want, float))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", r"required: network \(see"),
        ("ij,j wide.tns v.txt", "index 'j' has extent 3 in mode 0 of operand 1, but 7 in mode 1 of operand 0"),
        ("declared.tn wide.tns", "index 'j' has extent 7 in mode 1 of operand 'A', but 6 in the declarations"),
        ("ij,j two.tns v.txt --shape 2,2", "extent 3 in mode 0 of operand 1, but 2 in mode 1"),
        ("ijk,k t.tns.gz v.txt", "extent 3 in mode 0 of operand 1, but 5 in mode 2"),
        ("ij ragged.tns", "ragged.tns:3:"),
        ("ij missing.tns", "cannot read missing.tns: No such file"),
        ("mttkrp.tn t=t.tns.gz B=b.npy C=c.npy", "no input 't'; did you mean 'T'"),
        ("mttkrp.tn T=t.tns.gz T=b.npy", "'T' is given twice"),
        ("mttkrp.tn --explain -o r.npy", "no operand is given for T, B, C"),
        ("ij two.tns --schedule unfuse", "did you mean 'unfused'"),
        ("ij two.tns --base 0,1", "--base takes 0 or 1, not '0,1'"),
        ("ij two.tns --shape 2,-2", "--shape takes extents"),
        pytest.param(f"ij two.tns --shape 2,{'9' * 5000}", "--shape takes extents", id="endless extent"),
        ("ij two.tns --shape a=2,2", "--shape names 'a', which is no input; did you mean 'A'"),
        ("ij missing.tns -o r.npx", "cannot write r.npx"),  # before any work
        ("ij missing.tns -o nowhere/r.npy", "there is no folder"),
    ],
)
def test_refusals(const_run, line, message):
    with pytest.raises(const.Error, match=message):
        const_run(line)


@pytest.mark.parametrize("network", ["-", "/dev/stdin"])
def test_the_network_may_come_through_a_pipe(network):
    done = process(f"const-run {network} two.tns", input=FILES["declared.tn"])
    assert done.stdout == "R: sparse 4 x 6, float64, 2 nonzeros, sum 7, norm 5\n"


@pytest.mark.parametrize("tool", [*TOOLS, "const-decompose"])
def test_help_and_version(tool):
    for flag, start in (("--help", f"usage: {tool} "), ("--version", f"{tool} {re.escape(const.__version__)}\n$")):
        done = process(f"{tool} {flag}")
        assert (done.returncode, done.stderr) == (0, "")
        assert re.match(start, done.stdout)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("const-run ij two.tns --thread 2", "const-run: error: unknown option '--thread'; did you mean '--threads'"),
        ("const-opt --solve-fuson mttkrp.tn", "const-opt: error: .*did you mean '--solve-fusion'"),
        *((f"{tool} missing.tn", f"{tool}: error: missing.tn: No such file or directory\n$") for tool in TOOLS),
        *((f"{tool} bad.tn", r"bad.tn:1:18: error: .*\nR\(i,j\) = A\(i,j\) \*\n {17}\^\n$") for tool in TOOLS),
    ],
)
def test_an_error_is_a_message_and_status_1(line, message):
    done = process(line)
    assert (done.returncode, done.stdout) == (1, "")
    assert re.match(message, done.stderr)


@pytest.mark.parametrize("line", ["const-run ij two.tns", "const-opt mttkrp.tn"])
def test_a_closed_pipe_or_output_ends_a_tool_quietly(line):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        done = process(line, stdout=pipe)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, "")
    done = process(line, preexec_fn=lambda: os.close(1))
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("line", ["const-run i,j x.npy x.npy -o out.tns", "const-opt -O --emit-c mttkrp.tn -o out.tns"])
def test_a_write_that_fails_leaves_the_old_file(line, folder):
    np.save("x.npy", np.ones(300))
    assert process(line).returncode == 0
    before = {path: path.read_bytes() for path in folder.iterdir()}
    room = os.path.getsize("out.tns") // 2
    done = process(line, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert done.returncode == 1
    assert done.stderr.endswith("error: cannot write out.tns: File too large\n")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def stop(line, number, wait):
    """Sends the signal once `wait` returns. Gives the tool's status and its complaints."""
    with subprocess.Popen(
        command(line),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    ) as tool:
        try:
            wait(tool)
            tool.send_signal(number)
            return tool.wait(20), tool.stderr.read()
        finally:
            tool.kill()


def processor_seconds(process):
    with open(f"/proc/{process.pid}/stat") as file:
        user, system = file.read().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_kernel_that_would_run_for_hours(number, folder):
    np.save("x.npy", np.ones((400, 400)))
    before = set(folder.iterdir())

    def running(tool):
        assert tool.stdout.readline() == b"Tree\n"  # the plan is printed just before the call
        start = processor_seconds(tool)
        while processor_seconds(tool) < start + 0.3:  # a busy machine may not run it at all for that long
            assert tool.poll() is None
            time.sleep(0.01)

    line = f"const-run ij,jk,kl,lm,mn,ni {'x.npy ' * 6} --schedule nary --explain -o r.npy"
    assert stop(line, number, running) == (-number, b"")
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, -signal.SIGINT), (signal.SIGTERM, 143)])
def test_a_signal_in_mid_write_leaves_no_file(number, status, folder):
    np.save("x.npy", np.random.default_rng(0).random(1000))
    before = set(folder.iterdir())

    def writing(tool):
        while not any(path.stat().st_size for path in set(folder.iterdir()) - before):
            assert tool.poll() is None
            time.sleep(0.01)

    assert stop("const-run i,j x.npy x.npy -o r.tns.xz", number, writing) == (status, b"")
    assert set(folder.iterdir()) == before


def test_ctrl_c_is_not_lost_in_the_solver(folder):
    """Unless told otherwise, Z3 takes the signal for itself while it works."""
    modes = [",".join("ABCDEFGH"[:n] + "abcdefgh"[n:]) for n in range(9)]
    chain = (f"W{n + 1}({modes[n + 1]}) = W{n}({modes[n]}) * U{n}({i},{i.upper()})" for n, i in enumerate("abcdefgh"))
    (folder / "chain.tn").write_text("\n".join(chain))
    program = """
import os, signal, sys, threading, z3
from const.tools.opt import main

def interrupted(solver, *pins, check=z3.Solver.check):
    z3.Solver.check = check
    threading.Timer(0.002, os.kill, (os.getpid(), signal.SIGINT)).start()
    return check(solver, *pins)

signal.signal(signal.SIGINT, signal.default_int_handler)
z3.Solver.check = interrupted
sys.exit(main())
"""
    done = subprocess.run([sys.executable, "-c", program, "--solve-fusion", "chain.tn"], capture_output=True)
    assert (done.returncode, done.stdout) == (-signal.SIGINT, b"")


def test_operands_that_seem_to_differ_in_base_get_a_warning():
    def complaint(line):
        return subprocess.run(command(f"const-run ij,ij-> {line}"), capture_output=True, text=True, check=True).stderr

    assert "warning: zero.tns has a coordinate 0, but two.tns has none" in complaint("zero.tns two.tns")
    assert not complaint("zero.tns two.tns --base 0")


@pytest.mark.parametrize(
    ("line", "hint"), [("ij,j- two.tns v.txt", "quote them"), ("mttkrp T=t.tns.gz", "'mttkrp.tn'")]
)
def test_slips_of_the_shell_get_a_hint(const_run, line, hint):
    with pytest.raises(const.Error, match=hint):
        const_run(line)


@pytest.mark.parametrize("tool", TOOLS)
def test_ctrl_c_during_the_imports_is_quiet(tool, folder):
    (folder / "argparse.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    (folder / tool).write_text(command(tool)[-1])
    done = subprocess.run([sys.executable, tool], capture_output=True)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_temporary_folder(tmp_path, number):
    temporary, compiler, started = tmp_path / "tmp", tmp_path / "cc", tmp_path / "started"
    temporary.mkdir()
    compiler.write_text(f'#!/bin/sh\n: > "$TMPDIR/part.o"\n: > "{started}"\nexec sleep 60\n')
    compiler.chmod(0o700)
    (tmp_path / "a.tns").write_text("1 1 2.0\n2 2 3.0\n" * 100_000)
    command = [sys.executable, "-c", "from const.tools import launch; launch.run()", "ij->i", "a.tns", "--explain"]
    env = os.environ | {"TMPDIR": str(temporary), "CC": str(compiler)}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, start_new_session=True) as tool:
        while not started.exists():
            assert tool.poll() is None
            time.sleep(0.01)
        assert list(temporary.iterdir())
        os.killpg(tool.pid, number)
        tool.communicate(timeout=60)
    assert not list(temporary.iterdir())


def test_each_result_goes_to_its_own_file(const_run):
    want = np.einsum("ijk,jr,kr->ir", T, B, C)
    printed = const_run("both.tn t.tns.gz b.npy c.npy -o R=r.npy")
    assert_matches(np.load("r.npy"), want)
    assert f"{want.max():g}" in printed
    const_run("both.tn t.tns.gz b.npy c.npy -o s=s.npy -o R=r.tns")
    assert np.load("s.npy") == want.max()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("-o r.npy", "as in -o R=r.npy"),
        ("-o Q=r.npy", "'Q'"),
        ("-o R=r.npy -o R=s.npy", "'R'"),
        ("-o R=r.npy -o s=r.npy", "the same file"),
    ],
)
def test_a_file_that_is_not_that_of_one_result_is_refused(const_run, outputs, message):
    with pytest.raises(const.Error, match=message):
        const_run(f"both.tn t.tns.gz b.npy c.npy {outputs}")
    assert not os.path.exists("r.npy")


def test_a_measured_network_its_dumps_and_its_tuned_text_all_run(const_run, folder):
    files, want = "T=t.tns.gz B=b.npy C=c.npy", np.einsum("ijk,jr,kr->ir", T, B, C)
    assert "estimated" in const_run(f"mttkrp.tn {files} --profile --emit-tn measured.tn")
    assert "kept" in const_run(f"mttkrp.tn {files} --tune 0.1 --emit-tn tuned.tn")
    assert "nnz(" in (folder / "measured.tn").read_text() and "loops(" in (folder / "tuned.tn").read_text()
    assert process("const-opt -O measured.tn -o plan.loop").returncode == 0
    for name in "measured.tn", "tuned.tn", "plan.loop":
        const_run(f"{name} {files} -o {name}.npy")
        assert_matches(np.load(f"{name}.npy"), want)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mttkrp.tn t.tns.gz b.npy c.npy --tune 0", "positive number of seconds"),
        ("mttkrp.tn t.tns.gz b.npy c.npy --emit-tn absent/m.tn", "absent"),
        ("mttkrp.tn --profile", "operand"),
    ],
)
def test_a_bad_request_for_a_plan_is_refused(const_run, line, message):
    with pytest.raises(const.Error, match=message):
        const_run(line)
