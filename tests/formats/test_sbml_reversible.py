"""A reversible reaction has the noise of both its directions."""

import pytest

pytest.importorskip("libsbml")

from jaxepi import ModelError, load, simulate
from tests.formats.sbml_builder import concentration, reaction, sbml, write
from tests.support import assert_within, both_back_ends


def reversible(folder, law):
    elements = concentration("A", 100), concentration("B", 0), reaction("swap", ["A"], ["B"], law, reversible=True)
    return load(write(folder, sbml(*elements)))


@both_back_ends
@pytest.mark.parametrize("run", [{"scheme": "ssa"}, {"noise": "demographic"}])
def test_its_variance(tmp_path, run, backend):
    result = simulate(reversible(tmp_path, "cell * (1*A - 1*B)"), save_at=[10], paths=8000, backend=backend, **run)
    assert_within(result.mean[0, 0], 50, result.sem[0, 0])
    assert_within(result.var[0, 0], 25, 25 * (2 / 8000) ** 0.5)


def test_a_law_that_does_not_split_is_refused_and_one_that_never_turns_is_not(tmp_path):
    with pytest.raises(ModelError, match="its rate cannot be split"):
        simulate(reversible(tmp_path, "ln((A + 1) / (B + 1))"), t_end=1, scheme="ssa")
    result = simulate(reversible(tmp_path, "A * (1 - time / 2)"), save_at=[1], scheme="ssa")
    assert_within(result.mean[0, 0], 47.2367, result.sem[0, 0])
