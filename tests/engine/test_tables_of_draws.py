"""Draws from tables and from other samplers: which rows a run takes, and which parameter each column sets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi import Model, ModelError

RUN = {"t_end": 1, "dt": 1, "scheme": "euler"}
SORTED = pd.DataFrame({"k": np.repeat([1.0, 2.0], 10_000)})


def arrivals(k=1, **strata):
    return Model(compartments={"X": 0}, parameters={"k": k}, flows={"f": "-> X: k"}, strata=strata)


def drawn(model, draws, **run):
    """Return the rate on each path, over (stratum..., path)."""
    return jaxepi.simulate(model, draws=draws, keep_paths=1000, **RUN | run).paths.isel(time=-1, variable=0).values


@pytest.mark.parametrize("run", [{"accuracy": 0.01, "dt": None}, {"rtol": 0.01}, {"paths": 500}, {"paths": 30_000}])
def test_a_run_that_uses_some_of_the_rows_takes_a_fair_sample(run):
    outcomes = jaxepi.simulate(arrivals(), draws=SORTED, outcomes=["final(X)"], **RUN | run).outcomes
    assert abs(outcomes.mean.item() - 1.5) < 4 * outcomes.sem.item() < 0.1


def test_whole_passes_take_the_rows_in_turn():
    assert drawn(arrivals(), pd.DataFrame({"k": [3, 1, 2]}), paths=6).tolist() == [3, 1, 2] * 2


@pytest.mark.parametrize(("first", "then"), [(500, 20_000), (20_000, 40_000), (20_500, 40_000)])
def test_an_extended_checkpoint_gives_each_row_its_share(first, then, tmp_path):
    table = pd.DataFrame({"k": np.arange(20_000.0)})
    for paths in (first, then):
        result = jaxepi.simulate(arrivals(), draws=table, paths=paths, checkpoint=tmp_path / "run.ckpt", **RUN)
    assert result.mean[-1].item() == pytest.approx(table["k"].mean(), rel=1e-12)


def test_a_fit_gives_the_same_draws_in_every_form(tmp_path):
    model = arrivals([1, 2], age=["child", "adult"]).with_tables(observations={"y": "poisson(sum(total(f)))"})
    fit = jaxepi.fit(model, pd.DataFrame({"t": [1], "y": 50}), priors={"k[child]": "lognormal(3, 1)"}, dt=1)
    fit.save(tmp_path / "fit.nc")
    fit.to_arviz().to_netcdf(tmp_path / "arviz.nc", engine="h5netcdf")
    for draws in (fit, fit.to_arviz(), tmp_path / "fit.nc", str(tmp_path / "arviz.nc")):
        np.testing.assert_allclose(drawn(model, draws), [fit.draws["k[child]"], np.full(1000, 2)])


@pytest.mark.parametrize("headings", [["k[1]", "k[2]"], ["k.1", "k.2"], ["k.1.", "k.2."]])
def test_positions_are_those_of_the_parameters_own_list(headings):
    model = arrivals([1, 1], age=["child", "adult"], dose=[0, 1, 2])
    assert drawn(model, pd.DataFrame([[5, 7]], columns=headings)).squeeze().tolist() == [[5] * 3, [7] * 3]


@pytest.mark.parametrize(("k", "columns"), [(1, ["k[1]", "k[2]"]), ([1, 1, 1], ["k[1]", "k[2]"])])
def test_numbers_that_could_be_labels_or_positions_are_refused(k, columns):
    with pytest.raises(ModelError, match="labels, or positions"):
        drawn(arrivals(k, age=["child", "adult"], dose=[0, 1, 2]), pd.DataFrame([[5, 7]], columns=columns))


@pytest.mark.parametrize("first", [0, 1])
def test_a_whole_array_shows_whether_it_counts_from_one(first):
    table = pd.DataFrame([[5, 6, 7]], columns=[f"k[{first + number}]" for number in range(3)])
    assert drawn(arrivals([1, 1, 1], dose=[0, 1, 2]), table).ravel().tolist() == [5, 6, 7]


def cmdstan(path, values, save_warmup="true", thin=1):
    rows = [f"-7,0.9,{value},10,20,30" for value in values]
    lines = ["# method = sample (Default)", "#   sample", "#     num_samples = 2", "#     num_warmup = 3"]
    lines += [f"#     save_warmup = {save_warmup}", f"#     thin = {thin}", "lp__,accept_stat__,k,X.1,X.2,X.3"]
    path.write_text("\n".join([*lines, *rows[:-2], "# Adaptation terminated", *rows[-2:], "#  Elapsed Time: 1 s\n"]))
    return path


def test_cmdstans_files_lose_their_warmup_and_their_trajectories(tmp_path):
    files = [
        cmdstan(tmp_path / "1.csv", [9, 9, 9, 1, 2]),
        cmdstan(tmp_path / "2.csv", [9, 9, 3, 4], save_warmup="1", thin=2),
        cmdstan(tmp_path / "3.csv", [5, 6], save_warmup="false (Default)"),
    ]
    assert drawn(arrivals(), files[0]).tolist() == [1, 2]
    assert drawn(arrivals(), files).tolist() == [1, 2, 3, 4, 5, 6]
    posterior = xr.Dataset(
        {"k": (("chain", "draw"), [[1.0, 2.0]]), "X": (("chain", "draw", "day"), np.ones((1, 2, 3)))}
    )
    assert drawn(arrivals(), posterior).tolist() == [1, 2]


def test_tables_that_do_not_belong_together_are_refused(tmp_path):
    with pytest.raises(ModelError, match="must both have X"):
        drawn(arrivals(), [pd.DataFrame({"k": [1]}), pd.DataFrame({"k": [1], "X": [1]})])
    (tmp_path / "draws.nc").write_text("k\n1\n")
    with pytest.raises(ModelError, match="not a netCDF file"):
        drawn(arrivals(), tmp_path / "draws.nc")


@pytest.mark.parametrize("heading", ["k_child", "k(1)", "k__0", ("k[0]", "child"), "importance_weight", "wt"])
def test_a_column_that_would_be_passed_over_by_mistake_is_refused(heading):
    with pytest.raises(ModelError, match=r"one stratum of k|weights the rows|Did you mean"):
        drawn(arrivals([1, 1], age=["child", "adult"]), pd.DataFrame({"X": [1.0], heading: [2.0]}))


def test_a_table_with_a_row_for_each_stratum_is_refused():
    labels = ["child", "adult"]
    posterior = xr.Dataset({"k": (("chain", "draw", "age"), [[[10.0, 30.0]]])}, {"age": labels})
    for table in (posterior.to_dataframe(), posterior.to_dataframe().reset_index()):
        with pytest.raises(ModelError, match="a row for each age"):
            drawn(arrivals([1, 1], age=labels), table)


def test_a_drawn_start_is_read_in_any_order_of_its_axes():
    starts = (("age", "chain", "draw"), np.full((2, 1, 5), 7.0))
    posterior = xr.Dataset({"k": (("chain", "draw"), np.ones((1, 5))), "X": starts}, {"age": ["child", "adult"]})
    assert (drawn(arrivals(age=["child", "adult"]), posterior) == 8).all()
