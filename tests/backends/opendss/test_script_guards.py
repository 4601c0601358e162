"""A model is untrusted input: what it may not do, and how it is told."""

import os
from pathlib import Path

import pytest

from dssrecon.backends.opendss.engine import probe
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import read_script
from dssrecon.backends.opendss.text import files, flatten, policy, syntax
from dssrecon.errors import InputError
from tests.support import MASTER, cli, write_case

NEXT = len(MASTER.splitlines()) + 1
CRASH = "New Sensor.S element=Line.Main1 kws=[1 2 3]"


def check(folder, extra):
    write_case(folder, MASTER + extra)
    return cli("check", folder / "Master.dss", "--head", folder / "head.csv")


def said(result):
    return " ".join(result.output.split())


def faults(folder, extra):
    (folder / "Master.dss").write_text(MASTER + extra)
    with pytest.raises(InputError) as raised:
        read_script(folder / "Master.dss")
    return raised.value.faults


def test_nothing_is_written_however_it_is_asked_for(tmp_path, monkeypatch):
    writers = [
        "New EnergyMeter.M Line.Main1 1",
        "New Monitor.V Line.Main1 1",
        "New LoadShape.S npts=2 mult=(1 2) action=dblsave",
        "~ act=s",
        "LoadShape.S.a=d",
        "var @do=sngsave @verb=Export",
        "BatchEdit LoadShape..* action=@do",
        "New TShape.T npts=1 temp=(20) minterval=60 dblsave",
        "New PriceShape.P npts=1 price=(20) action=s",
        "Generator.Roof.debugtrace=yes",
        "New RegControl.R transformer=T1 winding=2 tapdelay=2 yes",
        "New Storage.B bus1=D kV=0.4 deb=y",
        "Set demand=yes DIVerbose=yes overloadreport=yes voltexcept=yes casename=out year=1",
        "Set tracecontrol=yes log=yes querylog=yes recorder=yes editor=none datapath=results",
        "Set controlmode=static yes",
        *(f"Solve mode={mode}" for mode in ("yearly", "harmonic", "autoadd", "faultstudy", "M1", "dynamic")),
        "Edit EnergyMeter.M action=save",
        "~ action=zonedump",
        "@verb voltages",
        "sh voltages",
        "Save circuit",
        *policy.DROPPED,
        *("AllocateLoads", "Reset", "Reduce", "MakePosSeq", "Init", "BuildY", "Solve"),
    ]
    (tmp_path / "Master.dss").write_text(MASTER + "\n".join(writers))
    monkeypatch.chdir(tmp_path)
    script = read_script(Path("Master.dss"))
    with open_engine(script) as engine:
        assert engine.Solution.Converged()
        engine.Text.Command("get datapath")
        output_folder = Path(engine.Text.Result())
    assert list(tmp_path.iterdir()) == [tmp_path / "Master.dss"]
    assert not list(output_folder.glob("[Ll]ane*"))
    assert Path.cwd() == tmp_path
    text = "\n".join(command.text for command in script.commands)
    assert not [word for word in ("action", "trace", "demand", "log", "mode=y", "export") if word in text]
    assert sum("were not run" in warning for warning in script.warnings) == 1


def test_the_actions_that_change_the_circuit_are_kept(tmp_path):
    extra = "New LoadShape.S npts=2 mult=(1 2) action=normalize\nNew Fuse.F Line.Spur 1 action=open"
    (tmp_path / "Master.dss").write_text(MASTER + extra)
    with open_engine(read_script(tmp_path / "Master.dss")) as engine:
        assert engine.LoadShape.PMult() == [0.5, 1]
        engine.Circuit.SetActiveElement("line.spur")
        assert all(engine.CktElement.IsOpen(1, phase) for phase in (1, 2, 3))


def test_every_command_is_run_dropped_or_refused_with_a_reason():
    followed = "new edit batchedit ~ m more redirect compile set solve solveall clear clearall cd var //"
    others = {*followed.split(), "buscoords", "latlongcoords"}
    assert (
        set(syntax.commands().names) - syntax.commands().too_new
        == policy.RUN | policy.DROPPED | set(policy.REFUSED) | others
    )


def test_all_faults_are_named_at_once(tmp_path):
    lines = {
        "DOS echo hello": "DOScmd runs a shell command",
        "Generator.Roof.userm=model.dll": "usermodel=model.dll on generator.Roof loads a library",
        "Edit Generator.Roof D=1 model.dll": "usermodel=model.dll",
        "~ shaftmodel=model.dll": "shaftmodel=model.dll",
        "New Storage.B dynadll=model.dll": "dynadll=model.dll",
        "Rephase startline=Line.Spur": "Rephase writes a file",
        "Redirect none.dss": '"none.dss" was not found',
        "Redirect " + "x" * 300: "was not found",
        "New LoadShape.S npts=2 mult=(file=none.csv)": '"none.csv" was not found',
        "Redirect Master.dss": "form a loop",
        "Sovle": 'Did you mean "Solve"',
        "New Lien.L": 'Did you mean "Line"',
        "New Line.L lenght=3": 'Did you mean "Length"',
        "New Line.L like=Spur 3": "no property of Line is left",
        "New": "must be followed by Class.name",
        "Set basefrequency=fifty": "plain positive number",
        "New Circuit.Other": "a second circuit",
    }
    found = faults(tmp_path, "\n".join(lines))
    for number, (fault, words) in enumerate(zip(found, lines.values(), strict=True), NEXT):
        assert fault.startswith(f"Master.dss, line {number}: ")
        assert words in fault


def test_opendss_errors_come_with_file_and_line(tmp_path):
    (tmp_path / "More.dss").write_text("\nNew Line.X bus1=C bus2=E linecode=none\nNew Line.Spur bus1=A bus2=F")
    first, second = faults(tmp_path, "Redirect More.dss")
    assert first == 'More.dss, line 2: OpenDSS says: Line.x.LineCode: LineCode object "none" not found.'
    assert second.startswith('More.dss, line 3: OpenDSS says: Duplicate new element definition: "Line.Spur"')


def test_a_hang_is_ended_and_named(tmp_path, monkeypatch):
    monkeypatch.setattr(probe, "MOST_SECONDS", 1.0)
    (fault,) = faults(tmp_path, "Set miniterations=2000000000 maxiterations=2000000000\nSolve")
    assert fault.startswith(f"Master.dss, line {NEXT + 1}: OpenDSS did not finish within 1 s")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("line", ["Redirect pipe", "Buscoords pipe", "New LoadShape.S npts=2 csvfile=pipe"])
def test_a_pipe_is_refused_unread(tmp_path, line):
    os.mkfifo(tmp_path / "pipe")
    assert "device or pipe" in faults(tmp_path, line)[0]


def test_limits(tmp_path, monkeypatch):
    for depth in range(40):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2)
    (tmp_path / "40.dss").touch()
    assert "deeper than the limit of 32" in faults(tmp_path, "Redirect 0.dss")[0]
    monkeypatch.setattr(flatten, "MOST_REDIRECTS", 100)
    assert "limit of 100 redirects" in faults(tmp_path, "Redirect 10.dss")[0]
    assert "longer than the limit" in faults(tmp_path, "\n" * flatten.MOST_LINES)[0]
    assert len(faults(tmp_path, "nonsense\n" * 999)) == flatten.MOST_FAULTS + 1
    with (tmp_path / "big.dss").open("wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    assert "larger than the limit of 256 MiB" in faults(tmp_path, "Redirect big.dss")[0]


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (CRASH, f"Master.dss, line {NEXT}: OpenDSS crashed"),
        ("DOScmd echo hello", f"Master.dss, line {NEXT}: DOScmd runs a shell command"),
        ("Generator.Roof.UserModel=model.dll", "loads a library"),
        ("Redirect master.dss", "form a loop"),
        ("New Line.X length=far", f"Master.dss, line {NEXT}: OpenDSS says: Invalid inline math"),
        ("New Line.X bus1=C bus2=E r1=0 x1=0 r0=0 x0=0", 'Matrix Inversion Error for Line "x"'),
        ("New Load.X bus1=C.a", 'conversion error for string: "a"'),
        ("Clear", "leaves no circuit defined"),
        ("\0", "is not a text file"),
    ],
)
def test_faults_reach_the_command_line(tmp_path, extra, words):
    result = check(tmp_path, extra)
    assert result.exit_code == 2
    assert words in said(result)


def test_repairs_reach_the_command_line_from_a_read_only_folder(tmp_path):
    folder = tmp_path / "rede são joão"
    write_case(folder, MASTER + "Redirect MORE.DSS\nBuscoords none.csv\nSolve mode=yearly\nShow voltages")
    (folder / "More.dss").write_text("Export powers")
    before = set(folder.iterdir())
    folder.chmod(0o555)
    result = cli("check", folder / "Master.dss", "--head", folder / "head.csv")
    folder.chmod(0o755)
    assert result.exit_code == 0
    for words in ("Export, Show", "none.csv", "mode=yearly"):
        assert words in said(result)
    assert set(folder.iterdir()) == before
