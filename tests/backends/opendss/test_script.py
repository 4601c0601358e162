"""Untidy scripts give the circuit of a clean one, and each repair is reported."""

import hashlib
import shutil
import struct
import unicodedata

import pytest

from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import read_script, script_from_text
from dssrecon.errors import InputError

SOURCE = "New Circuit.Lane bus1=Grid basekV=0.4\n"
LINE = "New Line.Main bus1=Grid bus2=Home r1=0.3 x1=0.1 r0=0.9 x0=0.3 length=0.5\n"
LOAD = "New Load.House bus1=Home.1 phases=1 kV=0.23 kW=9\n"
CLEAN = SOURCE + LINE + LOAD


def read(folder, master, **others):
    for name, content in {"Master.dss": master, **others}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_script(folder / "Master.dss")


def solved(engine):
    engine.Text.Command("set controlmode=off maxiterations=200 tolerance=1e-10")
    engine.Text.Command("solve")
    return dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))


def volts(script):
    with open_engine(script) as engine:
        return solved(engine)


def clean_volts(text=CLEAN):
    return pytest.approx(volts(script_from_text(text, "clean")), abs=1e-7)


def plain_volts(master, *before, after=()):
    with open_engine(script_from_text("new circuit.a", "test")) as engine:
        for command in ("clear", *before, f'redirect "{master}"', *after):
            engine.Text.Command(command)
        return pytest.approx(solved(engine), rel=1e-9, abs=1e-7)


def ask(script, question):
    with open_engine(script) as engine:
        engine.Text.Command(question)
        return engine.Text.Result()


def test_the_whole_language_reads_as_in_the_engine(tmp_path):
    master = """\
/* New Load.Ghost bus1=Home kW=99
New Load.Ghost2 bus1=Home kW=99 */ New Load.Ghost3 bus1=Home kW=99
cle
n object = circuit.Lane
\tm  Grid, 0.4 // by position
var @r=0.3 @to=Home @kind=Line @verb=New @amount=(4 5 +)
@verb "@kind.Main" bus1='Grid' bus2=@to.1.2.3 r1=@r 0.1 ! x1 follows r1
~ r0={@r 3 *} x0=[0.3]
New Load.House 1 Home.1 0.23 1
Set maxi=30
more kW=2
Line.Main.len=0.7 c1=3.4
length=0.6
Select Load.House
kW=3
Open Line.Main 1
~ length=0.5
Close Line.Main 1
BatchEdit Load..* kW=@amount
"""
    script = read(tmp_path, master)
    assert volts(script) == plain_volts(tmp_path / "Master.dss")
    assert volts(script) == clean_volts()
    assert script.warnings == ()


@pytest.mark.parametrize(
    ("encoding", "end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")],
)
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = (CLEAN + "Calcv\nBuscoords xy.csv\n").replace("Home", "Praça").replace("\n", end)
    xy = f"Praça,3,4{end}Elsewhere,1,1{end}"
    script = read(tmp_path, (text + "\x1a").encode(encoding), **{"xy.csv": xy.encode(encoding)})
    assert volts(script) == clean_volts(CLEAN.replace("Home", "Praça"))
    assert ["Windows-1252" in warning for warning in script.warnings] == [True] * (encoding == "cp1252")
    with open_engine(script) as engine:
        engine.Circuit.SetActiveBus("praça")
        assert (engine.Bus.X(), engine.Bus.Y()) == (3, 4)


def test_compile_and_cd_move_the_folder_and_redirect_does_not(tmp_path):
    files = {
        "a/source.dss": SOURCE,
        "a/b/line.dss": "Redirect ../../c/line.dss",
        "c/line.dss": LINE,
        "a/nothing.dss": "",
        "a/d/e/load.dss": LOAD,
        "load.dss": LOAD.replace("kW=9", "kW=1"),
    }
    master = "Compile a/source.dss\nRedirect b/line.dss\nRedirect nothing\ncd d\nSet DataPath=e\nRedirect load.dss"
    script = read(tmp_path, master, **files)
    assert volts(script) == clean_volts()
    assert script.commands[-1].where == "a/d/e/load.dss, line 1"


@pytest.mark.parametrize(
    "written",
    [
        '"rede são joão\\LINHAS.DSS"',
        "Rede São João/Linhas.dss",
        "(Rede Sao Joao/Linhas.dss)",
        '"C:\\Users\\someone\\Rede São João\\Linhas.dss"',
    ],
)
def test_paths_as_written_on_another_computer(tmp_path, written):
    name = unicodedata.normalize("NFD", "Rede São João/Linhas.dss")
    script = read(tmp_path / "é (1)", f"{SOURCE}Redirect {written}\n{LOAD}", **{name: LINE})
    assert volts(script) == clean_volts()


def test_a_path_that_fits_two_files_is_refused(tmp_path):
    (tmp_path / "lines.dss").write_text(LINE)
    if (tmp_path / "LINES.dss").exists():
        pytest.skip("this file system ignores letter case")
    with pytest.raises(InputError, match=r"line 2: .* any of LINES\.dss, lines\.dss"):
        read(tmp_path, SOURCE + "Redirect Lines.dss", **{"LINES.dss": LINE})


@pytest.mark.parametrize(
    ("given", "content"),
    [
        ("npts=3 mult=(file=data\\SHAPE.x)", b" 1 \r\n 2.5 \r\n 3 \r\n 4 \r\n"),
        ("npts=3\n~ mult=(file=data\\SHAPE.x)", "1\r\n2.5\r\n3".encode("utf-8-sig")),
        ("npts=3 csvfile=data\\SHAPE.x", "1\r\n2.5\r\n3".encode("utf-16")),
        ("npts=9 mult=(file=data\\SHAPE.x)", b"1\n2.5\n3.0\n"),
        ("npts=3 mult=(file=data\\SHAPE.x)", b"1 7\n2.5 7\n3 7\n"),
        ("npts=3 mult=[File=data\\SHAPE.x, col=2, header=yes]", b"h,p\n0,1\n1,2.5\n2,3\n"),
        ("npts=3 interval=0 csv=data\\SHAPE.x", b"0,1\n1,2.5\n2,3\n"),
        ("npts=3 sngfile=data\\SHAPE.x", struct.pack("3f", 1, 2.5, 3)),
        ("npts=3 mult=(dbl=@name)", struct.pack("3d", 1, 2.5, 3)),
    ],
)
def test_data_files_are_found_read_and_fingerprinted(tmp_path, given, content):
    master = f"{CLEAN}var @name=data\\SHAPE.x\nNew LoadShape.Day {given}"
    script = read(tmp_path / "a b", master, **{"Data/Shape.x": content})
    assert ask(script, "? loadshape.day.mult") == "[ 1 2.5 3]"
    assert {path.name.lower(): digest for path, digest in script.files.items()} == {
        "master.dss": hashlib.sha256(master.encode()).hexdigest(),
        "shape.x": hashlib.sha256(content).hexdigest(),
    }


def test_spellings_are_the_first_that_the_user_gave(tmp_path):
    extra = "New Transformer.TX buses=[HOME.1.2.3, ÉVORA]\nEdit line.MAIN bus2=home\nNew Line.L2 Far Farther"
    spellings = read(tmp_path, CLEAN + extra).spellings
    expected = {"home": "Home", "évora": "ÉVORA", "farther": "Farther", "line.main": "Main"}
    assert spellings.items() >= expected.items()


@pytest.mark.parametrize(
    "master",
    [
        SOURCE + "Set DefaultBaseFrequency=50\n" + LINE + LOAD,
        CLEAN + "Set BaseFrequency=50",
        CLEAN + "Solve freq=50",
        SOURCE + "~ frequency=50\n" + LINE + LOAD,
    ],
)
def test_a_late_frequency_is_mended(tmp_path, master):
    script = read(tmp_path, master)
    assert max(plain_volts(tmp_path / "Master.dss").expected.values()) == 0
    assert volts(script) == clean_volts("Set DefaultBaseFrequency=50\n" + CLEAN)
    assert ["50 Hz" in warning for warning in script.warnings] == [True]


def test_frequencies_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 5: the source runs at 60 Hz.* 50 Hz \(Master.dss, line 1\)"):
        read(tmp_path, f"Set DefaultBaseFrequency=50\n{CLEAN}Vsource.source.frequency=60")


def test_a_solve_is_one_snapshot_and_keeps_the_scripts_settings(tmp_path):
    shape = "New LoadShape.Day npts=2 mult=(3 3)\nLoad.House.daily=Day\nSet loadmult=0.5 year=2\n"
    script = read(tmp_path, CLEAN + shape + "Solve mode=daily number=100000000\nSolve frequency=250")
    with open_engine(script) as engine:
        assert (engine.Solution.Mode(), engine.Solution.LoadMult(), engine.Solution.Year()) == (0, 0.5, 2)
        engine.Circuit.SetActiveElement("load.house")
        assert engine.CktElement.TotalPowers()[0] == pytest.approx(4.5 * 1.025, rel=1e-3)
    assert "mode=daily (Master.dss, line 7), frequency=250" in script.warnings[0]


def test_namesakes_are_told_apart(tmp_path):
    twin = "Set AllowDuplicates=yes\nNew Line.Main bus1=Home bus2=Shed\n~ length=2\nEdit Line.Main r1=0.2\n"
    script = read(tmp_path, CLEAN + twin + LOAD.replace("Home", "Shed"))
    assert volts(script) == plain_volts(tmp_path / "Master.dss")
    assert ask(script, "? line.main#2.bus2") == "shed"
    assert "Line.Main#2 (Master.dss, line 5), Load.House#2" in script.warnings[0]


REGULATED = (
    SOURCE
    + "New Transformer.Reg buses=[Grid Out] kVs=[0.4 0.4] kVAs=[500 500] XHL=0.1\n"
    + "New RegControl.Reg transformer=Reg winding=2 vreg=122 band=1 ptratio=2 maxtapchange=1\n"
)


def test_regulators_end_where_the_script_leaves_them(tmp_path):
    script = read(tmp_path, REGULATED + "Set maxcontroliter=30\nSolve")
    assert volts(script)["out.1"] == pytest.approx(244, abs=1)
    assert volts(script) == plain_volts(tmp_path / "Master.dss")


@pytest.mark.parametrize("master", [REGULATED + "Set maxcontroliter=2", CLEAN + "Set maxiterations=1"])
def test_a_solve_that_does_not_settle_is_not_fatal(tmp_path, master):
    script = read(tmp_path, master + "\nSolve")
    assert "did not settle" in script.warnings[0]
    with open_engine(script) as engine:
        engine.Solution.MaxIterations(50)
        engine.Solution.ControlMode(-1)
        engine.Solution.Solve()
        assert engine.Solution.Converged()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Buscoords none.csv", 'coordinates file is missing, and was skipped: "none.csv"'),
        ("Calcv\nLatLongCoords bad.csv", "could not place every bus"),
        ("Set DataPath=C:\\Results", "does not exist, so it stayed"),
        ("Edit Line.Mian length=9", "not defined: Line.Mian (Master.dss, line 4)"),
        ("Edit Line.Main length=(0.5) , r1=9", 'it ignores "r1=9"'),
        ("Edit Line.Main normamps=200,5", "decimal comma as two values"),
        ("/* to do\nEdit Line.Main length=9", "never closed"),
    ],
)
def test_what_opendss_passes_over_is_reported(tmp_path, line, words):
    script = read(tmp_path, CLEAN + line, **{"bad.csv": "Home,north,west\n"})
    assert [words in warning for warning in script.warnings] == [True]
    assert volts(script) == clean_volts()


MASTERS = [
    *(f"cases/{name}/network/Master.dss" for name in ("csiro-j", "csiro-n", "ieee-european-lv")),
    *(f"models/csiro/{name}/Master.dss" for name in "AHQW"),
    "cases/australia-four-wire/network/Master.dss",
    "models/ieee/123Bus/IEEE123Master.dss",
    "models/ieee/123Bus/Run_IEEE123Bus.DSS",
    "models/ieee/13Bus/IEEE13Nodeckt.dss",
    "models/ieee/37Bus/ieee37.dss",
    "models/ieee/8500-Node/Master-unbal.dss",
    "models/ieee/8500-Node/Master.dss",
    "models/ieee/8500-Node/Run_8500Node.dss",
    "models/ieee/8500-Node/Run_8500Node_Unbal.dss",
    "models/ieee/LVTestCaseNorthAmerican/Master.dss",
    "models/melbourne-no-bases/LVcircuit-master.txt",
    "models/melbourne-pv/Master.txt",
]


@pytest.mark.parametrize("name", MASTERS)
def test_published_models_give_the_voltages_of_a_plain_compile(shared, tmp_path, name):
    master = shared / name
    # The whole family, because some redirect to a parent folder.
    family = shared / "models/ieee" if "/ieee/" in name else master.parent
    shutil.copytree(family, tmp_path / "copy", copy_function=shutil.copyfile)
    copy = tmp_path / "copy" / master.relative_to(family)
    text = copy.read_text().replace("(master.dss)", "(Master.dss)").replace("Solve mode=daily", "Solve")
    kept = [line for line in text.splitlines() if not line.lower().startswith(("plot", "help", "show", "export"))]
    copy.write_text("\n".join(kept))
    before = ["set defaultbasefrequency=50"] if "australia" in name else []
    ours = volts(read_script(master))
    never_solved = "123Master" in name or "8500-Node/Master" in name
    assert ours == plain_volts(copy, *before, after=["solve maxiterations=100 maxcontroliter=100"] * never_solved)
    assert max(ours.values()) > 200
