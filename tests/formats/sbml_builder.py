"""Small SBML files for tests, with their formulas written as text."""

import libsbml

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def math(formula):
    """MathML from a formula in libSBML's syntax, or from the inside of a <math>."""
    if formula.startswith("<"):
        return MATH.format(formula)
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).split("?>")[1]


def element(tag, inside="", **attributes):
    text = {name: str(value).lower() if isinstance(value, bool) else value for name, value in attributes.items()}
    written = "".join(f' {name}="{value}"' for name, value in text.items() if value is not None)
    return f"<{tag}{written}>{inside}</{tag}>\n"


def listed(tag, items):
    return element(tag, "".join(items)) if items else ""


def compartment(sid, size, **attributes):
    return element("compartment", id=sid, size=size, constant=False, **attributes)


def species(sid, amount=None, **attributes):
    defaults = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return element("species", id=sid, initialAmount=amount, **defaults | attributes)


def concentration(sid, value, **attributes):
    return species(sid, initialConcentration=value, hasOnlySubstanceUnits=False, **attributes)


def parameter(sid, value=None):
    return element("parameter", id=sid, value=value, constant=False)


def function(sid, formula, annotation=""):
    return element("functionDefinition", annotation + math(formula), id=sid)


def rule(sid, formula):
    return element("assignmentRule", math(formula), variable=sid)


def rate_rule(sid, formula):
    return element("rateRule", math(formula), variable=sid)


def initial(sid, formula):
    return element("initialAssignment", math(formula), symbol=sid)


def reference(sid, units=1, **attributes):
    return element("speciesReference", species=sid, stoichiometry=units, constant=True, **attributes)


def reaction(sid, reactants, products, rate, local=None, **attributes):
    def side(tag, members):
        return listed(tag, [member if member.startswith("<") else reference(member) for member in members])

    values = [element("localParameter", id=name, value=value) for name, value in (local or {}).items()]
    law = element("kineticLaw", math(rate) + listed("listOfLocalParameters", values)) if rate else ""
    inside = side("listOfReactants", reactants) + side("listOfProducts", products) + law
    return element("reaction", inside, id=sid, **{"reversible": False} | attributes)


def event(sid, trigger, assignments, *, held=True, persistent=True, at_trigger=True, extra=""):
    entries = [element("eventAssignment", math(value), variable=name) for name, value in assignments.items()]
    inside = element("trigger", math(trigger), initialValue=held, persistent=persistent) + extra
    inside += listed("listOfEventAssignments", entries)
    return element("event", inside, id=sid, useValuesFromTriggerTime=at_trigger)


_LISTS = {
    "listOfFunctionDefinitions": "<functionDefinition",
    "listOfCompartments": "<compartment",
    "listOfSpecies": "<species",
    "listOfParameters": "<parameter",
    "listOfInitialAssignments": "<initialAssignment",
    "listOfRules": ("<assignmentRule", "<rateRule", "<algebraicRule"),
    "listOfConstraints": "<constraint",
    "listOfReactions": "<reaction",
    "listOfEvents": "<event",
}


def sbml(*elements, version=2, root="", **attributes):
    """A Level 3 document. It has a compartment "cell" of size 1 unless one is given."""
    if not any(text.startswith('<compartment id="cell"') for text in elements):
        elements = (compartment("cell", 1), *elements)
    lists = [listed(tag, [text for text in elements if text.startswith(start)]) for tag, start in _LISTS.items()]
    namespace = f"http://www.sbml.org/sbml/level3/version{version}/core"
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="{namespace}" level="3" version="{version}" {root}>\n'
        f"{element('model', ''.join(lists), **attributes)}</sbml>\n"
    )


def write(folder, text, name="model.xml"):
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder / name


DECAY = (species("X", 100), parameter("k", 0.5), reaction("decay", ["X"], [], "k * X"))
