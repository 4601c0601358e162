"""Bad input and interruptions: a clear error, and nothing lost."""

import json
import subprocess
import sys

import pytest

import dssrecon
from dssrecon.results.recorder import Recorder
from tests.support import CONTRACTS, MASTER, cli, head_frame, write_case


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refused(tmp_path, *options, **parts):
    case = write_case(tmp_path, **parts)
    before = set(tmp_path.rglob("*"))
    result = cli("run", case, "--out", tmp_path / "new" / "out", *options)
    assert (result.exit_code, result.stdout) == (2, ""), result.output
    assert set(tmp_path.rglob("*")) == before
    return result.stderr


def test_all_faults_come_at_once_with_file_and_row(tmp_path):
    head = head_frame().astype({"p_kw": object})
    head.loc[3, "p_kw"] = "twelve"
    contracts = CONTRACTS + "e,Busbr,load,5,1\nf,A,load,-5,1\ng,Grid,load,5,1\n"
    errors = refused(tmp_path, head=head, contracts=contracts)
    assert "head.csv, row 5" in errors
    assert 'contracts.csv, row 7: bus "Busbr" is not in the network. Did you mean "Busbar"?' in errors
    assert "contracts.csv, row 8" in errors
    assert 'row 9: bus "Grid" is not behind the head meter' in errors


@pytest.mark.parametrize(
    ("options", "parts", "words"),
    [
        ((), {"extra": "loss_facter = 0.1"}, '"loss_facter" is not an option. Did you mean "loss_factor"'),
        ((), {"extra": 'loss_factor = "high"'}, "loss_factor must be a number"),
        ((), {"extra": "method = "}, "not valid TOML"),
        (("--power-factor", "1.2"), {}, "--power-factor must be at most 1"),
        (("--source-pu", "nan"), {}, "finite"),
        (("--q-scale-min", "2"), {}, "above --q-scale-max"),
        (("--backend", "matlab"), {}, "--backend must be one of"),
        (("--head-at", "Line.Mian1"), {}, 'Did you mean "Line.Main1"'),
        (("--head", "absent.csv"), {}, "absent.csv"),
        (("--nominal-volt", "400"), {}, "phase to neutral"),
        (("--head-at", "Line.Main1"), {"master": MASTER + "New Line.Loop bus1=C bus2=D"}, "also get power"),
        ((), {"contracts": "bus,kind,capacity_kw\nA,load,0\n"}, "no contract with any capacity"),
        ((), {"contracts": "bus,kind,capacity_kw,class\nA,load,50,farm\n"}, 'class "farm" has no profile'),
    ],
)
def test_the_cause_is_named(tmp_path, options, parts, words):
    assert words in refused(tmp_path, *options, **parts)


@pytest.fixture
def earlier(tmp_path):
    """A case, and a run of it that holds a file of the user's."""
    case, out = write_case(tmp_path / "case"), tmp_path / "runs" / "out"
    assert cli("run", case, "--out", out, "--method", "paper", "--format", "csv").exit_code == 0
    (out / "notes.txt").write_text("mine")
    return case, out


def test_only_force_replaces_a_run_and_it_keeps_the_users_files(earlier):
    case, out = earlier
    before = contents(out)
    result = cli("run", case, "--out", out)
    assert (result.exit_code, contents(out)) == (2, before)
    assert "--force" in result.stderr

    assert cli("run", case, "--out", out, "--force").exit_code == 0
    assert dssrecon.Run(out).info["parameters"]["method"] == "refined"
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "voltages.csv").exists()
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("marker", [None, "{}", "[1]", '{"format_version": 1}'])
def test_force_never_replaces_another_folder(tmp_path, marker):
    case = write_case(tmp_path)
    if marker:
        (tmp_path / "run.json").write_text(marker)
    before = contents(tmp_path)
    result = cli("run", case, "--out", tmp_path, "--force")
    assert (result.exit_code, contents(tmp_path)) == (2, before)


def test_ctrl_c_leaves_the_earlier_run(earlier, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    case, out = earlier
    before = contents(out.parent)
    monkeypatch.setattr(Recorder, "add", interrupt)
    assert cli("run", case, "--out", out, "--force").exit_code == 130
    assert contents(out.parent) == before


def in_a_process(setup, *arguments):
    program = f"import os\nPID = os.getpid()\n{setup}\nfrom dssrecon.cli import main\nmain()"
    return subprocess.run([sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True)


posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")


@posix
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_full_disk_leaves_the_earlier_run(earlier, form):
    case, out = earlier
    before = contents(out.parent)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    result = in_a_process(limit, "run", case, "--out", out, "--force", "--format", form)
    assert (result.returncode, contents(out.parent)) == (2, before)
    assert "too large" in result.stderr
    assert "Traceback" not in result.stderr


KILLS = {
    "while solving": "from dssrecon.results.recorder import Recorder\nRecorder.add = lambda *_: os.kill(PID, 9)",
    "between the two renames": (
        "real = os.rename\nos.rename = lambda a, b: os.kill(PID, 9) if str(a).endswith('.partial') else real(a, b)"
    ),
}


@posix
@pytest.mark.parametrize("setup", KILLS.values(), ids=KILLS)
def test_a_kill_loses_nothing_and_the_next_run_tidies_up(earlier, setup):
    case, out = earlier
    before = contents(out)
    assert in_a_process(setup, "run", case, "--out", out, "--force").returncode == -9
    assert cli("run", case, "--out", out).exit_code == 2
    assert contents(out) == before
    assert cli("run", case, "--out", out, "--force").exit_code == 0
    assert list(out.parent.iterdir()) == [out]


def test_a_later_format_is_refused(earlier):
    _, out = earlier
    (out / "run.json").write_text(json.dumps(dssrecon.Run(out).info | {"format_version": 99}))
    with pytest.raises(dssrecon.InputError, match="Upgrade"):
        dssrecon.Run(out)


def test_help_and_an_opendss_run_do_not_import_what_they_do_not_need(tmp_path):
    watch = "import atexit, sys\natexit.register(lambda: print(*sys.modules))"
    assert not {"numpy", "pandas"} & set(in_a_process(watch, "--help").stdout.split())
    loaded = set(in_a_process(watch, "run", write_case(tmp_path), "--out", tmp_path / "out").stdout.split())
    assert "opendssdirect" in loaded
    assert not {"pandapower", "matplotlib", "plotly", "dask"} & loaded
