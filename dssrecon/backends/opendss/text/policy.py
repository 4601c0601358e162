"""What a user's script may do. A command that is not listed here is refused."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


SWITCHES = _words("swtcontrol fuse relay recloser")  # the controls that open and close an element
METERS = _words("monitor energymeter sensor")


def is_control(element_class: str) -> bool:
    return element_class in SWITCHES or element_class.endswith(("control", "controller", "dispatcher"))


# Run as written: they change only the circuit in memory.
RUN = _words(
    "allocateloads buildy calcvoltagebases close disable enable init interpolate makebuslist makeposseq "
    "open reconductor reduce remove reprocessbuses reset select setbusxy setkvbase setloadandgenkv "
    "_initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"
)

# Their first value names the element that a following "~" goes on with.
SELECTING = _words("close disable enable open select ?")

# Reports, plots, studies and the steps of a time series: the circuit is the same without them.
DROPPED = _words(
    "? about addbusmarker alignfile allpceatbus allpdeatbus calcincmatrix calcincmatrix_o calclaplacian "
    "capacity cktlosses classes cleanup clearbusmarkers closedi comhelp comparecases connect currents "
    "cvrtloadshapes di_plot disconnect dump export exportoverloads exportvviolations fileedit "
    "finishtimestep formedit get giscoords help losses next nodediff nodelist panel phaselosses plot powers "
    "pstcalc puvoltages quit refine_buslevels relcalc rotate sample save seqcurrents seqpowers seqvoltages "
    "show summary top totalpowers totals updatestorage userclasses uuids variable varnames varvalues vdiff "
    "visualize voltages wait yearlycurves ysc zsc zsc012 zsc10 zscrefresh _showcontrolqueue"
)

_ONE_ENGINE = "works on several circuits at once. Give a script that defines one."
REFUSED = {
    "doscmd": "runs a shell command, which a model may not do. Run it yourself, and remove the line.",
    "distribute": "writes a file of generators. Run it in OpenDSS, and keep only the Redirect to that file.",
    "estimate": "changes the loads and writes a file. Use AllocateLoads, which writes none.",
    "rephase": "writes a file of edits. Run it in OpenDSS, and Redirect to that file instead.",
    "obfuscate": "renames every bus, so that no contract could be placed. Remove the line.",
    "abort": _ONE_ENGINE,
    "clone": _ONE_ENGINE,
    "newactor": _ONE_ENGINE,
}

# Options that belong to one circuit and write nothing. The rest are dropped: they serve plots, logs
# and reports, or would outlive the circuit in a pooled engine.
OPTIONS = _words(
    "%growth %mean %normal %stddev algorithm allocationfactors allowduplicates basefrequency bus cfactors "
    "cktmodel class controlmode defaultbasefrequency defaultdaily defaultyearly earthmodel element "
    "emergvmaxpu emergvminpu frequency genmult h hour keeplist keepload ldcurve loadmodel loadmult "
    "loadshapeclass longlinecorrection maxcontroliter maxiterations miniterations mode neglectloady "
    "normvmaxpu normvminpu numallociterations number object pricecurve pricesignal random reduceoption sec "
    "stepsize terminal time tolerance trapezoidal type voltagebases year zmag zonelock"
)

LIBRARIES = _words("usermodel shaftmodel dynadll")
DATA_FILES = _words("csvfile sngfile dblfile pqcsvfile")
BUSES = _words("bus bus1 bus2 buses bush busnh busx busnx")

# The engine reads an action by its first letter. These change the circuit; the others save or sample.
_ACTIONS = {"loadshape": "n", "energymeter": "ar"}


def is_output(element_class: str, name: str, value: str) -> bool:
    """Whether setting this property can write a file, and does nothing to the circuit."""
    if name == "action" and element_class not in SWITCHES:
        return not value.lower().startswith(tuple(_ACTIONS.get(element_class, "")))
    return name == "debugtrace"
