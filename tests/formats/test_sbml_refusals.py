"""What the SBML reader refuses, and the forms of a file that it accepts. Nothing here compiles."""

import sys

import libsbml
import pytest

import jaxepi
from jaxepi.errors import JaxepiWarning
from tests.formats.sbml_builder import (
    DECAY,
    compartment,
    concentration,
    element,
    event,
    function,
    initial,
    math,
    parameter,
    rate_rule,
    reaction,
    reference,
    rule,
    sbml,
    species,
    write,
)

PLAIN = sbml(*DECAY)
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution" definition="normal"/></annotation>'
LEVEL_2 = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfUnitDefinitions><unitDefinition id="time"><listOfUnits><unit kind="second" multiplier="86400"/></listOfUnits>
</unitDefinition></listOfUnitDefinitions>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialAmount="3"/></listOfSpecies>
<listOfReactions><reaction id="birth"><listOfProducts><speciesReference species="X">
<stoichiometryMath>{}</stoichiometryMath></speciesReference></listOfProducts>
<kineticLaw>{}<listOfParameters><parameter id="k" value="4"/></listOfParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>"""


def with_formula(formula, *elements):
    return sbml(*DECAY, parameter("y"), rule("y", formula), *elements)


def with_event(trigger="time > 1", **options):
    return sbml(*DECAY, event("dose", trigger, {"X": "1"}, **options))


def with_birth(product, *elements, **options):
    return sbml(*DECAY, reaction("birth", [], [product], "1"), *elements, **options)


UNSUPPORTED = {
    'event "dose": an event delay': with_event(extra=element("delay", math("2"))),
    "delay other than 0": with_event(extra=element("delay", math("k"))),
    'event "dose": event priorities': with_event(extra=element("priority", math("1"))),
    'event "dose": when: a step would pass over the instant': with_event("time == X"),
    'reaction "quick": fast reactions': sbml(*DECAY, reaction("quick", ["X"], [], "X", fast=True), version=1),
    "algebraic rules": sbml(*DECAY, element("algebraicRule", math("k - 1"))),
    "constraints": sbml(*DECAY, element("constraint", math("X > 0"))),
    '"X" has a conversionFactor': sbml(*DECAY, conversionFactor="k"),
    '"Y" has a conversionFactor': with_birth("Y", species("Y", 0, conversionFactor="k")),
    "stoichiometryMath": LEVEL_2.format(math("X"), math("k")),
    "a rule or an event sets the stoichiometry": with_birth(reference("X", id="n"), rule("n", "time")),
    'stoichiometry of "X" is a formula': with_birth(reference("X", id="n"), initial("n", "k")),
    'variable size, "cell"': sbml(concentration("X", 1), rate_rule("X", "1"), rate_rule("cell", "1")),
    'package "comp"': sbml(*DECAY, root=PACKAGE.format("comp", "false")),
    'package "qual"': sbml(*DECAY, root=PACKAGE.format("qual", "true")),
    'package "unheard"': sbml(*DECAY, root=PACKAGE.format("unheard", "true")),
    "Level 1": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>',
    'assignment rule for "y": the delay csymbol': with_formula("delay(X, 1)"),
    "csymbol|definitionURL": with_formula('<csymbol encoding="text" definitionURL="urn:moon">moon</csymbol>'),
    "<factorial>": with_formula("factorial(X)"),
    "<arctan>": with_formula("arctan(X)"),
    "<gcd>": with_formula("<apply><gcd/><cn>4</cn><cn>6</cn></apply>"),
    "base other than 10": with_formula('<cn type="integer" base="2">101</cn>'),
    '"noise" draws from a random': with_formula("noise(1)", function("noise", "lambda(m, m)", RANDOM)),
    r"rateOf\(z\): the rate of change": with_formula("rateOf(z)", parameter("z"), rule("z", "X")),
    "no kinetic law": sbml(*DECAY, reaction("flux", ["X"], [], None)),
}
INVALID = {
    'unknown id "kk". Did you mean "k"': with_formula("kk"),
    'rules: unknown id "kk"': sbml(*DECAY, rule("kk", "1")),
    'parameter "q": it has no initial value': with_formula("q", parameter("q")),
    'species "Y": it has no initial value': sbml(*DECAY, species("Y")),
    'local parameter "q" has no value': sbml(*DECAY, reaction("birth", [], ["X"], "q", {"q": None})),
    'no compartment "moon"': sbml(*DECAY, species("Y", 1, compartment="moon")),
    'no species "Y"': with_birth("Y"),
    'second element for "X"': sbml(*DECAY, parameter("X", 1)),
    'second rule for "y"': with_formula("1", rate_rule("y", "1")),
    'changes "X", which is constant or has a rule': sbml(*DECAY, rate_rule("X", "1")),
    "no initial assignment or event may set it": with_formula("1", initial("y", "2")),
    "cycle y -> z -> y|cycle z -> y -> z": with_formula("z", parameter("z"), rule("z", "y")),
    "depends on itself": sbml(*DECAY, initial("X", "k"), initial("k", "X")),
    '"X": its start is -1': sbml(*DECAY, initial("X", "-1")),
    "calls itself": with_formula("f(1)", function("f", "lambda(a, f(a))")),
    'calls "f", which has no': with_formula("f(1)"),
    r"f\(\) takes 1 argument": with_formula("f(1, 2)", function("f", "lambda(a, a)")),
    '"k", which is not among its arguments': with_formula("f(1)", function("f", "lambda(a, k)")),
    "<divide> cannot take 1": with_formula("<apply><divide/><cn>1</cn></apply>"),
    '"0,5" is not a number': with_formula("<cn>0,5</cn>"),
    '"2.5" is not a number of type "integer"': with_formula('<cn type="integer">2.5</cn>'),
    '"5" stands loose': with_formula("<apply><plus/><cn>1</cn> 5 </apply>"),
    "both an initialAmount and": sbml(species("X", 1, initialConcentration=2)),
    "<math> must hold 1": with_formula("<cn>1</cn><cn>2</cn>"),
    "<piece> elements first": with_formula(
        "<piecewise><otherwise><cn>1</cn></otherwise><piece><cn>2</cn><true/></piece></piecewise>"
    ),
    "<degree> must come straight after": with_formula("<apply><root/><cn>8</cn><degree><cn>3</cn></degree></apply>"),
    r"line \d+ is not valid SBML.*value": PLAIN.replace('"0.5"', '"0,5"'),
    "listOfReactionz": PLAIN.replace("listOfReactions", "listOfReactionz"),
    "nothing to simulate": sbml(parameter("k", 1)),
    "not valid XML.*line": PLAIN[:-40],
    "not valid XML: no element": "",
    'not SBML: it starts with "html"': "<html></html>",
    "no <model>": '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"/>',
}
DOUBLING = [function(f"f{n}", f"lambda(a, f{n - 1}(f{n - 1}(a)))" if n else "lambda(a, a + 1)") for n in range(40)]
HOSTILE = {
    "line 2: a <!DOCTYPE>": PLAIN.replace("<sbml", '<!DOCTYPE s [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml'),
    "read other files": PLAIN.replace("<sbml", '<!DOCTYPE s [<!ENTITY a SYSTEM "model.xml">]><sbml'),
    "nested more than 500 deep": with_formula("<apply><minus/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000),
    "more than 2,000 terms": with_formula("<apply><plus/>" + "<ci>k</ci>" * 50_000 + "</apply>"),
    "strings together": with_formula("<apply><plus/>" * 50 + ("<ci>k</ci>" * 1000 + "</apply>") * 50),
    "unfolds to more than": with_formula("f39(X)", *DOUBLING),
}
REFUSED = UNSUPPORTED | INVALID | HOSTILE


@pytest.mark.parametrize("message", REFUSED)
def test_it_is_refused_by_name(tmp_path, message):
    with pytest.raises(jaxepi.ModelError, match=message) as caught:
        jaxepi.load(write(tmp_path, REFUSED[message]))
    assert str(caught.value).startswith("model.xml")


def test_an_oversize_file_is_refused(tmp_path):
    with (tmp_path / "large.xml").open("wb") as stream:
        stream.truncate(50_000_001)
    with pytest.raises(jaxepi.ModelError, match="larger than the limit"):
        jaxepi.load(tmp_path / "large.xml")


@pytest.mark.parametrize("scheme", ["ssa", "binomial"])
def test_count_schemes_refuse_a_rate_rule(tmp_path, scheme):
    model = jaxepi.load(write(tmp_path, sbml(*DECAY, rate_rule("k", "1"))))
    with pytest.raises(jaxepi.ModelError, match=r'"k" follows .* rate rule'):
        jaxepi.simulate(model, 1, scheme=scheme, initial={"k": 1})


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(jaxepi.ModelError, match="pip install python-libsbml"):
        jaxepi.load(write(tmp_path, PLAIN))


NAMED = sbml(*DECAY, name="Côte")
FORMS = {
    "plain.SBML": NAMED,
    "no_suffix": NAMED,
    "misnamed.toml": NAMED,
    "marked.txt": NAMED.encode("utf-8-sig"),
    "wide.txt": NAMED.replace("UTF-8", "UTF-16").encode("utf-16"),
    "latin.xml": NAMED.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "windows.xml": "\r\n" + NAMED.replace("\n", "\r\n"),
    "undeclared.xml": NAMED.split("\n", 1)[1],
    "layout.xml": sbml(*DECAY, name="Côte", root=PACKAGE.format("layout", "false")),
    "unknown_package.xml": sbml(*DECAY, name="Côte", root=PACKAGE.format("unheard", "false")),
    "notes.xml": NAMED.replace("<listOfCompartments>", "<notes>Not XHTML</notes><listOfCompartments>"),
    "terse.xml": NAMED.replace(' constant="false"', "")
    .replace(' constant="true"', "")
    .replace(' reversible="false"', ""),
    "no_fast.xml": sbml(*DECAY, name="Côte", version=1),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_file_gives_the_same_model(tmp_path, name):
    assert jaxepi.load(write(tmp_path, FORMS[name], name)) == jaxepi.Model(
        name="Côte", compartments={"X": 100}, parameters={"k": 0.5, "cell": 1}, flows={"decay": "X ->: k * X"}
    )


def test_other_files_are_toml(tmp_path):
    assert jaxepi.load(write(tmp_path, "[compartments]\nX = 3", "model.txt")).compartments == {"X": 3}


def test_level_2(tmp_path):
    model = jaxepi.load(write(tmp_path, LEVEL_2.format(math("1 + 2"), math("k"))))
    assert (model.flows, model.parameters["k"], model.time_unit) == ({"birth": "-> 3 X: k"}, 4, "days")


@pytest.mark.parametrize("version", range(1, 6))
def test_level_2_means_what_level_3_does(tmp_path, version):
    making = reaction("making", ["Y"], [reference("X", 2)], "q * Y", {"q": 3})
    elements = compartment("cell", 2, spatialDimensions=3), concentration("Y", 2), event("e", "X > 2", {"k": "X"})
    text = sbml(*DECAY, *elements, making, version=1).replace("reversible", 'fast="false" reversible')
    document = libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(2, version, False)
    assert jaxepi.load(write(tmp_path, libsbml.writeSBMLToString(document))) == jaxepi.load(write(tmp_path, text))


def test_a_missing_size_is_one_with_a_warning_if_it_is_needed(tmp_path):
    assert "cell" not in jaxepi.load(write(tmp_path, sbml(compartment("cell", None), *DECAY))).parameters
    with pytest.warns(JaxepiWarning, match='compartment "cell": it has no size'):
        model = jaxepi.load(write(tmp_path, sbml(compartment("cell", None), concentration("X", 2))))
    assert model.parameters["cell"] == 1
