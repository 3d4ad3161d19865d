"""Files in the layouts that agencies publish. Each must give the likelihood that SciPy gives its clean numbers."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi import Model, ModelError
from jaxepi.cli import main
from jaxepi.tables import frames

RUN = {"scheme": "rk4", "dt": 1}


def ramp(start=None, observations=None, **tables):
    """Arrivals at the rate 2 + t, so that a count shows which interval it was given."""
    observations = observations or {"cases": "poisson(total(f))"}
    return Model(compartments={"X": 0}, flows={"f": "-> X: 2 + t"}, observations=observations, start=start, **tables)


def exact(times, counts):
    ends = np.append(0.0, times)
    return np.nansum(stats.poisson.logpmf(counts, np.diff(2 * ends + ends**2 / 2)))


def loglik(model, data, **options):
    return float(jaxepi.loglik(model, data, **RUN, **options))


@pytest.fixture
def write(tmp_path):
    def written(text, name="data.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


ILINET = """PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS
REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,ILITOTAL,TOTAL PATIENTS
States,Ohio,2020,52,X,40,900
States,Iowa,2020,52,X,3,100
States,Ohio,2020,53,X,85,950
States,Iowa,2020,53,X,4,100
States,Ohio,2021,1,X,X,X
States,Iowa,2021,1,X,5,100
States,Ohio,2021,2,X,190,990
States,Iowa,2021,2,X,6,100
"""
ECDC = """country,country_code,population,indicator,weekly_count,year_week,source
Malta,MLT,514564,cases,40,2020-09,"Epidemic intelligence, national"
Malta,MLT,514564,cases,85,2020-10,"Epidemic intelligence, national"
Malta,MLT,514564,cases,NA,2020-11,"Epidemic intelligence, national"
Malta,MLT,514564,cases,190,2020-12,"Epidemic intelligence, national"
Malta,MLT,514564,deaths,30,2020-09,"Epidemic intelligence, national"
Malta,MLT,514564,deaths,80,2020-10,"Epidemic intelligence, national"
Italy,ITA,59641488,cases,999,2020-09,"Epidemic intelligence, national"
"""
RKI = """Meldewoche\tRegion\tRegion_Id\tAltersgruppe\tFallzahl\tInzidenz
2020-W52\tBayern\t09\t00+\t40\t0.31
2020-W52\tBayern\t09\t60+\t4\t0.11
2020-W52\tBerlin\t11\t00+\t7\t0.2
2020-W53\tBayern\t09\t00+\t85\t0.65
2021-W01\tBayern\t09\t00+\t*\t*
2021-W02\tBayern\t09\t00+\t190\t1.45
"""
JHU = """Province/State,Country/Region,Lat,Long,1/29/20,1/30/20,1/31/20,2/1/20
,Japan,36.2,138.25,2,6,10,17
Victoria,Australia,-37.8,144.96,1,2,3,4
Queensland,Australia,-27.47,153.03,0,1,3,3
,"Korea, South",35.9,127.77,4,4,11,12
"""
NYT = """date,state,fips,cases,deaths
2020-03-01,Ohio,39,2,0
2020-03-01,Utah,49,50,0
2020-03-02,Ohio,39,6,0
2020-03-02,Utah,49,60,1
2020-03-03,Ohio,39,10,1
2020-03-04,Ohio,39,17,1
"""
HUB = """"date","location","location_name","value","weekly_rate"
2024-01-27,"01","Alabama",190,3.7
2024-01-27,"US","US",9000,2.7
2024-01-20,"01","Alabama",NA,NA
2024-01-13,"01","Alabama",85,1.7
2024-01-06,"01","Alabama",40,0.8
"""
WEEKLY, DAILY = ([7, 14, 21, 28], [40, 85, np.nan, 190]), ([1, 2, 3, 4], [2, 4, 4, 7])
OHIO = {"select": {"REGION": "Ohio"}, "columns": {"cases": "ILITOTAL"}, "missing": ["X"], "weeks": "mmwr"}
MALTA = {"select": {"country": "Malta", "indicator": "cases"}, "columns": {"cases": "weekly_count"}, "weeks": "iso"}
BAYERN = {"select": {"Region": "Bayern", "Altersgruppe": "00+"}, "columns": {"cases": "Fallzahl"}, "missing": ["*"]}
LAYOUTS = {
    "CDC": (ILINET, "2020-12-19", OHIO | {"time": ["YEAR", "WEEK"]}, WEEKLY),
    "CDC, weeks named first": (ILINET, "2020-12-19", OHIO | {"time": ["WEEK", "YEAR"]}, WEEKLY),
    "CDC, weeks named alone": (ILINET, "2020-12-19", OHIO | {"time": "WEEK"}, WEEKLY),
    "CDC, no time named": (ILINET, "2020-12-19", OHIO, WEEKLY),
    "ECDC": (ECDC, "2020-02-23", MALTA, WEEKLY),
    "RKI": (RKI, "2020-12-20", BAYERN, WEEKLY),
    "JHU": (JHU, "2020-01-28", {"select": {"Country/Region": "Japan"}, "cumulative": ["cases"]}, DAILY),
    "NYT": (NYT, "2020-02-29", {"select": {"state": "Ohio"}, "cumulative": ["cases"]}, DAILY),
    "NYT by number": (NYT, "2020-02-29", {"select": {"fips": 39}, "cumulative": "cases"}, DAILY),
    "hub": (HUB, "2023-12-30", {"select": {"location": "01"}, "columns": {"cases": "value"}}, WEEKLY),
}


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_published_layout_equals_its_clean_twin(layout, as_frame, write):
    text, start, options, twin = LAYOUTS[layout]
    data = write(text)
    if as_frame:
        data = pd.read_csv(data, sep="\t" if text is RKI else ",", skiprows=int(text is ILINET))
    assert loglik(ramp(start), data, **options) == pytest.approx(exact(*twin))


@pytest.mark.parametrize(
    ("layout", "left_out", "advice"),
    [
        ("CDC", "weeks", 'weeks="mmwr"'),
        ("CDC, weeks named alone", "weeks", 'weeks="mmwr"'),
        ("CDC", "missing", r'missing=\["X"\]'),
        ("CDC", "select", r'select=\{"REGION": "Ohio"\}'),
        ("CDC", "columns", r'columns=\{"cases"'),
        ("ECDC", "weeks", 'weeks="iso"'),
        ("RKI", "missing", r'missing=\["\*"\]'),
        ("JHU", "select", "select="),
        ("hub", "select", r'select=\{"location'),
    ],
)
def test_an_error_names_the_option_that_is_needed(layout, left_out, advice, write):
    text, start, options, _ = LAYOUTS[layout]
    with pytest.raises(ModelError, match=advice):
        loglik(ramp(start), write(text), **{key: value for key, value in options.items() if key != left_out})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": {"state": "Ohoi"}}, 'Did you mean "Ohio"'),
        ({"select": {"sate": "Ohio"}}, 'Did you mean "state"'),
        ({"select": {"state": "Ohio", "fips": 49}}, "no row has"),
        ({"select": {"state": []}}, "no value"),
        ({"select": "Ohio"}, "select takes"),
        ({"columns": {"case": "cases"}}, 'Did you mean "cases"'),
        ({"cumulative": ["case"]}, 'Did you mean "cases"'),
        ({"cumulative": True}, "cumulative takes"),
        ({"weeks": "cdc"}, '"iso" or "mmwr"'),
        ({"time": ["a", "b", "c"]}, "one heading"),
    ],
)
def test_a_wrong_option_is_refused(options, message, write):
    with pytest.raises(ModelError, match=message):
        loglik(ramp("2020-02-29"), write(NYT), **options)


def test_the_command_line_takes_the_options_and_holds_what_is_set(write, tmp_path):
    model = write(
        'start = 2020-12-19\n[compartments]\nX = 0\n[parameters]\nk = 1\nb = 1\n[flows]\nf = "-> X: k + b"\n'
        '[observations]\ncases = "poisson(total(f))"\n[priors]\nk = "lognormal(3, 2)"\nb = "lognormal(0, 1)"\n',
        "m.toml",
    )
    options = "--time YEAR --time WEEK --weeks mmwr --select REGION=Ohio --columns cases=ILITOTAL --missing X"
    options += f" --set b=0.1 --scheme euler --dt 1 --out {tmp_path / 'fit.nc'}"
    assert not main(["fit", str(model), str(write(ILINET)), *options.split()])
    assert jaxepi.open_fit(tmp_path / "fit.nc").params == pytest.approx({"k": 315 / 21 - 0.1}, rel=1e-5)


def test_observations_may_have_rows_or_files_of_their_own(write):
    both = {"cases": "poisson(total(f))", "deaths": "poisson(total(f))"}
    options = {"columns": dict.fromkeys(both, "weekly_count"), "weeks": "iso"}
    expected = exact(*WEEKLY) + exact([7, 14], [30, 80])
    for choice in (["cases", "deaths"], {"cases": "cases", "deaths": "deaths"}):
        select = {"country": "Malta", "indicator": choice}
        assert loglik(ramp("2020-02-23", both), write(ECDC), select=select, **options) == pytest.approx(expected)

    options = {"select": {"Country/Region": "Japan"}, "cumulative": list(both)}
    files = {"deaths": write(JHU.replace("2,6,10,17", "1,2,5,9"), "deaths.csv"), "cases": write(JHU)}
    expected = exact(*DAILY) + exact(DAILY[0], [1, 1, 3, 4])
    assert loglik(ramp("2020-01-28", both), files, **options) == pytest.approx(expected)
    with pytest.raises(ModelError, match="a table for each"):
        loglik(ramp("2020-01-28", both), files["cases"], **options)


def test_the_rows_of_a_table_with_dates_along_its_top_may_be_strata(write):
    model = ramp("2020-01-28", strata={"place": ["Victoria", "Queensland"]})
    options = {"columns": {"place": "Province/State"}, "cumulative": ["cases"]}
    found = loglik(model, write(JHU), select={"Country/Region": "Australia"}, **options)
    assert found == pytest.approx(exact(DAILY[0], [1, 1, 1, 1]) + exact(DAILY[0], [0, 1, 2, 0]))
    with pytest.raises(ModelError, match="select"):
        loglik(model, write(JHU), **options)


# Weeks and periods


def times_of(model, data, **options):
    return jaxepi.particle_filter(model, data, floor=1e-9, **RUN, **options).mean["time"].values.tolist()


@pytest.mark.parametrize(
    "spelling", ["{}{:02}", "{}-{:02}", "{}/{}", "{} wk{}", "{}W{:02}", "{1}/{0}", "Week {1}, {0}"]
)
def test_iso_weeks_end_where_the_standard_library_says(spelling):
    days = [date(2014, 12, 28) + timedelta(weeks=number) for number in range(1, 330)]
    data = pd.DataFrame({"epiweek": [spelling.format(*day.isocalendar()) for day in days], "cases": 0})
    assert times_of(ramp("2014-12-28"), data, weeks="iso") == list(range(7, 7 * 330, 7))


@pytest.mark.parametrize(
    ("week", "saturday"),
    [(201453, "2015-01-03"), (202001, "2020-01-04"), (202101, "2021-01-09"), (202553, "2026-01-03")],
)
def test_mmwr_weeks_end_as_the_cdc_lists_them(week, saturday):
    start = date.fromisoformat(saturday) - timedelta(7)
    assert times_of(ramp(start), pd.DataFrame({"week": [week], "cases": 1}), weeks="mmwr") == [7]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"epiweek": [202451, 202452, 202501]}, {}, "weeks="),
        ({"time": [202451, 202452, 202501]}, {}, "weeks="),
        ({"year_week": ["2020-01", "2020-02", "2020-12"]}, {}, "weeks="),
        ({"date": ["2020-11", "2020-12", "2020-13"]}, {}, "weeks="),
        ({"week": [51, 52, 1]}, {}, "Give the years too"),
        ({"week": [2, 1, 52]}, {}, "Give the years too"),
        ({"month": [11, 12, 1]}, {}, "Give the years too"),
        ({"week": [1, 2, 3]}, {"weeks": "iso"}, "has no year"),
        ({"week": [202152, 202153, 202201]}, {"weeks": "iso"}, "2021 has no week 53"),
        ({"a": 2020, "b": [1, 2, 3]}, {"time": ["a", "b"]}, "weeks or months"),
    ],
)
def test_weeks_that_could_be_misread_are_refused(table, options, message):
    with pytest.raises(ModelError, match=message):
        loglik(ramp(), pd.DataFrame(table | {"cases": 1}), **options)


def test_weeks_that_count_on_through_the_years_stay_plain_times():
    data = pd.DataFrame({"year": [2020, 2020, 2021], "week": [1, 2, 3], "cases": 1})
    assert times_of(ramp(time_unit="weeks"), data, time="week") == [1, 2, 3]


def test_a_period_stands_for_its_last_day_in_data_and_its_first_in_an_input(write):
    weeks = pd.period_range("2020-01-06", periods=3, freq="W")
    frame = pd.DataFrame({"cases": [1, 2, 3]}, index=weeks)
    model = ramp("2020-01-05", inputs={"u": frame["cases"]})
    assert model.series["u"].times.tolist() == [1, 8, 15]
    for data in (frame, frame.rename_axis("when").reset_index(), write(frame.rename_axis("when").to_csv())):
        assert times_of(model, data) == [7, 14, 21]
    months = pd.DataFrame({"cases": 1}, index=pd.period_range("2020-12", periods=3, freq="M"))
    in_two_columns = pd.DataFrame({"year": [2020, 2021, 2021], "month": [12, 1, 2], "cases": 1})
    assert times_of(ramp("2020-11-30"), months) == times_of(ramp("2020-11-30"), in_two_columns) == [31, 62, 90]


# One day 0


def test_dated_inputs_and_data_share_one_day_zero(write):
    early = write("date,u\n2020-02-15,0\n2020-03-16,30\n", "u.csv")
    late = write("date,v\n2020-02-25,1\n2020-03-16,1\n", "v.csv")
    model = Model(
        compartments={"X": 0},
        inputs={"v": {"file": late}, "u": {"file": early}},
        flows={"f": "-> X: v"},
        observations={"cases": "poisson(u)"},
    )
    assert model.series["v"].times.tolist() == [10, 30]
    data = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=2), "cases": [14, 17]})
    expected = stats.poisson.logpmf([14, 17], [15, 16]).sum()
    assert loglik(model, data) == loglik(Model(**model.to_dict()), data) == pytest.approx(expected)
    with pytest.raises(ModelError, match=r"begins on 2020-02-01, before 2020-02-15.*start"):
        loglik(model, data.assign(date=pd.date_range("2020-02-01", periods=2)))


def test_inputs_with_different_starts_leave_dated_data_no_day_zero(write):
    path = write("date,u\n2020-02-15,0\n2020-03-16,30\n")
    model = ramp(inputs={"u": {"file": path, "start": "2020-02-01"}, "v": {"file": path, "start": "2020-02-10"}})
    assert [model.series[name].times[0] for name in "uv"] == [14, 5]
    with pytest.raises(ModelError, match="one start"):
        loglik(model, pd.DataFrame({"date": ["2020-03-01"], "cases": 1}))


def test_dates_count_in_the_models_unit():
    dates = pd.date_range("2020-03-01", periods=3, freq="7D")
    assert times_of(ramp(time_unit="weeks"), pd.DataFrame({"date": dates, "cases": 0})) == [0, 1, 2]
    assert ramp(time_unit="weeks", inputs={"u": pd.Series(1.0, dates)}).series["u"].times.tolist() == [0, 1, 2]


# Cells


@pytest.mark.parametrize("text", ['day,cases\n1,850\n2,"1,250"\n', "day;cases\n1;850\n2;1.250\n"])
def test_a_count_may_have_its_thousands_grouped(text, write):
    assert loglik(ramp(), write(text)) == pytest.approx(exact([1, 2], [850, 1250]))


def test_a_fall_in_a_running_total_is_a_blank_with_a_warning():
    data = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "cases": [2, 6, 5, 12, np.nan, 25]})
    with pytest.warns(UserWarning, match="falls in row 3"):
        found = loglik(ramp(), data, cumulative=["cases"])
    assert found == pytest.approx(exact([1, 2, 3, 4], [2, 4, np.nan, 7]))


def test_a_running_total_that_began_earlier_loses_its_first_value():
    data = pd.DataFrame({"day": [1, 2, 3], "cases": [5000, 5004, 5009]})
    with pytest.warns(UserWarning, match="begun earlier"):
        assert loglik(ramp(), data, cumulative=["cases"]) == pytest.approx(exact([1, 2, 3], [np.nan, 4, 5]))


def test_a_running_total_is_differenced_over_the_length_of_its_observation():
    data = pd.DataFrame({"day": range(1, 15), "cases": [np.nan] * 6 + [40] + [np.nan] * 6 + [125]})
    weekly = ramp(observations={"cases": "poisson(total(f, 7))"})
    assert loglik(weekly, data, cumulative=["cases"]) == pytest.approx(exact([7, 14], [40, 85]))
    with pytest.raises(ModelError, match=r"total\(death, 7\)"):
        loglik(ramp(), data, cumulative=["cases"])


def test_inputs_take_the_same_options(write):
    def series(text, start, **options):
        found = ramp(start, inputs={"u": {"file": write(text), **options}}).series["u"]
        return found.times.tolist(), found.values.tolist()

    ohio = OHIO | {"columns": {"u": "ILITOTAL"}, "time": ["YEAR", "WEEK"]}
    assert series(ILINET, "2020-12-20", **ohio) == ([0, 7, 21], [40, 85, 190])
    assert series(JHU, "2020-01-28", select={"Country/Region": "Japan"}, cumulative=["u"]) == ([2, 3, 4], [4, 4, 7])
    nyt = {"column": "cases", "select": {"state": "Ohio"}, "cumulative": ["cases"]}
    assert series(NYT, "2020-02-29", **nyt) == ([2, 3, 4], [4, 4, 7])
    with pytest.raises(ModelError, match=r'select=\{"state": "Ohio"\}'):
        series(NYT, "2020-02-29", column="cases")


def test_a_large_frame_is_read_by_column(monkeypatch):
    days, places = pd.date_range("2020-01-02", periods=50), [f"place {number}" for number in range(2000)]
    data = pd.MultiIndex.from_product([days, places], names=["date", "place"]).to_frame(index=False)
    data = data.assign(cases=5, note="none", rate=np.linspace(0, 1, len(data)))
    converted = []
    as_cell = frames.as_cell
    monkeypatch.setattr(frames, "as_cell", lambda value: converted.append(value) or as_cell(value))
    assert loglik(ramp("2020-01-01"), data, select={"place": "place 7"}) == pytest.approx(exact(np.arange(1, 51), 5))
    assert len(converted) < len(data) / 20


def test_a_row_of_another_table_may_not_cut_an_interval():
    tables = {
        "cases": pd.DataFrame({"day": [7, 14], "cases": [40, 85]}),
        "size": pd.DataFrame({"day": [13], "size": 99}),
    }
    with pytest.raises(ModelError, match=r"only from t = 13.*total\(f, 7\)"):
        loglik(ramp(observations={"cases": "poisson(total(f))", "size": "poisson(99)"}), tables)
    found = loglik(ramp(observations={"cases": "poisson(total(f, 7))", "size": "poisson(99)"}), tables)
    assert found == pytest.approx(exact([7, 14], [40, 85]) + stats.poisson.logpmf(99, 99))


def test_a_running_total_that_dips_for_one_row_loses_the_rebound_too():
    data = pd.DataFrame({"day": range(1, 10), "cases": [2, 6, 10, 17, 23, 30, 0, 48, 59]})
    with pytest.warns(UserWarning, match="back in the next"):
        found = loglik(ramp(), data, cumulative=["cases"])
    assert found == pytest.approx(exact(range(1, 10), [2, 4, 4, 7, 6, 7, np.nan, np.nan, 11]))


def test_a_running_total_whose_rows_are_not_an_interval_apart_is_warned_of():
    data = pd.DataFrame({"day": [7, 15, 21, 29], "cases": [40, 140, 260, 480]})
    with pytest.warns(UserWarning, match="before 3 of its others"):
        loglik(ramp(observations={"cases": "poisson(total(f, 7))"}), data, cumulative=["cases"])


def test_an_inputs_rise_over_a_gap_is_not_counted_twice():
    doses = pd.DataFrame({"day": [1, 2, 3, 6, 7], "doses": [100, 110, 130, 190, 195]})
    assert ramp(inputs={"u": {"values": doses, "cumulative": ["doses"]}}).series["u"].values.tolist() == [10, 20, 20, 5]


def test_headings_say_what_their_times_mean():
    weeks = pd.DataFrame({"ISO_WEEKSTARTDATE": ["2021-01-04"], "ISO_YEAR": 2021, "ISO_WEEK": 1, "cases": 40})
    assert times_of(ramp("2021-01-03"), weeks, weeks="iso") == [7]
    with pytest.warns(UserWarning, match="first day of each period"):
        loglik(ramp("2021-01-03"), weeks)
    assert times_of(ramp("2021-01-01"), pd.DataFrame({"month": ["2021-02"], "cases": 1}), weeks="iso") == [31]
    with pytest.raises(ModelError, match="2001-12-31"):
        loglik(ramp("2000-01-01", time_unit="years"), pd.DataFrame({"year": [2001, 2002], "cases": 1}))


def test_rows_that_select_misses_by_their_spelling_are_warned_of(write):
    path = write(NYT.replace("03,Ohio", "03,OHIO"))
    with pytest.warns(UserWarning, match='leaves out the rows with "OHIO"'):
        loglik(ramp("2020-02-29"), path, select={"state": "Ohio"}, cumulative=["cases"])
    found = loglik(ramp("2020-02-29"), path, select={"state": ["Ohio", "OHIO"]}, cumulative=["cases"])
    assert found == pytest.approx(exact(*DAILY))
