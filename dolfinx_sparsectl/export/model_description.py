"""The variables of an FMU, and its `modelDescription.xml` for FMI 2.0."""

from dataclasses import dataclass, replace
from xml.etree import ElementTree

from ..version import __version__
from .law_code import LawCode
from .legend import Legend


@dataclass(frozen=True)
class Variable:
    """A `ScalarVariable` of the standard.

    Attributes:
        name: Its name, which is unique.
        meaning: Its description.
        kind: "Real", "Integer" or "Boolean".
        causality: "input", "output" or "parameter".
        start: Its value before the first step.
    """

    name: str
    meaning: str
    kind: str
    causality: str
    start: float


def variables_of(code: LawCode, legend: Legend) -> list[Variable]:
    """All variables. Those of one kind are in the order of their value references in `c/fmu.c`."""

    def reals(
        stem: str, meanings: list[str], causality: str, starts: list[float]
    ) -> list[Variable]:
        entries = enumerate(zip(meanings, starts, strict=True))
        return [Variable(f"{stem}_{i}", text, "Real", causality, x) for i, (text, x) in entries]

    readings = reals("reading", legend.readings, "input", code.readings.tolist())
    numbered = reals("input", legend.inputs, "input", [*code.inputs.values()])
    # A controller starts with the dials that it takes to have acted.
    first = code.dials if code.period is None else code.applied
    others = [
        *reals("applied", legend.dials, "input", code.applied.tolist()),
        *reals("dial", legend.dials, "output", first.tolist()),
        Variable("status", "What the last step in C returned", "Integer", "output", 0),
    ]
    if code.period is not None:
        others += [
            Variable("use_applied", "Whether the applied dials count", "Boolean", "input", 0),
            Variable("take_over", "Start from a plant that has settled", "Boolean", "parameter", 0),
        ]
    taken = {variable.name for variable in (*readings, *numbered, *others)}
    inputs = [
        replace(variable, name=name)
        if name.strip() and name.isprintable() and name not in taken
        else variable
        for name, variable in zip(code.inputs, numbered, strict=True)
    ]
    return [*readings, *inputs, *others]


def model_description(
    name: str, guid: str, variables: list[Variable], sources: list[str], period: float | None
) -> bytes:
    """The XML file.

    Args:
        name: The FMU's identifier.
        guid: What ties the file to the binary.
        variables: From `variables_of`.
        sources: The files to compile.
        period: The time between two samples, or `None` for static dials.
    """
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description="Static dials"
        if period is None
        else f"A controller with the period {period:g}",
        generationTool=f"dolfinx_sparsectl {__version__}",
        variableNamingConvention="flat",
    )
    simulation = add(
        root,
        "CoSimulation",
        modelIdentifier=name,
        canHandleVariableCommunicationStepSize="true",
        canGetAndSetFMUstate="true",
    )
    files = add(simulation, "SourceFiles")
    for file in sources:
        add(files, "File", name=file)
    categories = add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=category)
    if period is not None:
        times = {"startTime": 0.0, "stopTime": 100 * period, "stepSize": period}
        add(root, "DefaultExperiment", {key: repr(time) for key, time in times.items()})
    listing = add(root, "ModelVariables")
    for index, variable in enumerate(variables):
        reference = sum(other.kind == variable.kind for other in variables[:index])
        listing.append(_element(variable, reference))
    structure = add(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = add(structure, section)
        for index, variable in enumerate(variables, start=1):
            # An output changes only in a step, so it has no direct dependence on an input.
            if variable.causality == "output":
                add(unknowns, "Unknown", index=str(index), dependencies="")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _element(variable: Variable, reference: int) -> ElementTree.Element:
    is_signal = variable.kind == "Real" and variable.causality == "input"
    variability = "fixed" if variable.causality == "parameter" else "discrete"
    element = ElementTree.Element(
        "ScalarVariable",
        name=variable.name,
        valueReference=str(reference),
        description=variable.meaning,
        causality=variable.causality,
        variability="continuous" if is_signal else variability,
    )
    value = ElementTree.SubElement(element, variable.kind)
    if variable.causality != "output":
        is_real = variable.kind == "Real"
        value.set("start", repr(float(variable.start)) if is_real else str(int(variable.start)))
    return element
