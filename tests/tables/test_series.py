import re
from datetime import UTC, date, datetime

import pytest

from jaxepi.errors import JaxepiWarning, ModelError
from jaxepi.tables import read_series


def read(path, **options):
    return tuple(array.tolist() for array in read_series(path, **options))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2021-01-31", "2021-02-02"),
        ("2021/1/31", "2021/2/2"),
        ("2021-01-31T00:00:00Z", "2021-02-02T01:00:00+01:00"),
        ("31/01/2021", "02/02/2021"),
        ("1/31/21 12:00 AM", "2/2/21 12:00 AM"),
        ("31.01.2021", "2.2.2021"),
        ("31-Jan-21", "02-Feb-21"),
        ("31JAN2021", "02FEB2021"),
        ("January 31, 2021", "Tuesday, February 2nd, 2021"),
        ("20210131", "20210202"),
        ("44227", "44229"),
    ],
)
def test_spellings_of_dates(write, first, second):
    path = write(f'date,x\n"{first}",1.5\n"{second}",2\n')
    assert read(path) == ([0, 2], [1.5, 2])
    assert read(path, start=date(2021, 1, 1))[0] == [30, 32]


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("t,x\n5,1.5\n7.5,2\n", {}, [5, 7.5]),
        ("x;Time (days)\n1,5;5\n2;7,5\n", {}, [5, 7.5]),
        ("Mobility\n5,1.5\n7,2\n", {}, [5, 7]),
        ("Mobility in 2021\nweek x\n5 1.5\n7 2\n", {}, [5, 7]),
        ("t,x\n7,2\n5,1.5\n", {}, [5, 7]),
        (",x\n0,1.5\n1,2\n", {}, [0, 1]),
        (",day,x\n0,5,1.5\n1,7,2\n", {}, [5, 7]),
        ("x,w,y\n1.5,5,a\n2,7,b\n", {"time": "w", "column": "x"}, [5, 7]),
        ("day,2020,2021\n5,9,1.5\n7,9,2\n", {"column": "2021"}, [5, 7]),
        ('t,x,note\n5,1.5,"two\nlines"\n7,2,run 123456 of 654321\n', {"column": "x"}, [5, 7]),
        ('t,x,note\n5,1.5,"unclosed\n7,2,b\n', {"column": "x"}, [5, 7]),
        ("land,when,x\nUK,2021-01-03,2\nUK,2021-01-01,1.5\n", {"column": "x"}, [0, 2]),
        ("date x\n2021-01-01 06:00 1.5\n2021-01-02 18:00 2\n", {}, [0, 1.5]),
        ("date,x\n01/02/2024,1.5\n01/03/2024,2\n", {"day_first": True}, [0, 29]),
        ("date,x\n01/02/2024,1.5\n01/03/2024,2\n", {"day_first": False}, [0, 1]),
        ("date,x\n12/02/2024,1.5\n13/02/2024,2\n", {"start": "01/02/2024"}, [11, 12]),
        ("date,x\n31/12/68,1.5\n01/01/69,2\n", {"start": "1968-12-30"}, [1, 2]),
        (
            "date,x\n2021-01-02,1.5\n2021-01-03,2\n",
            {"start": datetime(2021, 1, 1, 12, tzinfo=UTC)},
            [0.5, 1.5],
        ),
        ("date,x\n2021-01-01,\n2021-01-02,1.5\n2021-01-03,NA\n2021-01-04,2\n", {"blanks": "skip"}, [1, 3]),
    ],
)
def test_layouts_and_options(write, content, options, times):
    assert read(write(content), **options) == (times, [1.5, 2])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,x\n01/02/2024,1\n", {}, '"01/02/2024" could be 2024-02-01 or 2024-01-02. Set day_first'),
        ("date,x\n13/01/2024,1\n01/14/2024,1\n", {}, 'with the day first, as in "13/01/2024" on line 2'),
        ("date,x\n13/01/2024,1\n", {"day_first": False}, "with day_first=false"),
        ("date,x\n21/03/01,1\n21/03/02,1\n", {}, "could have the year first"),
        ("date,x\n2021-02-30,1\n", {}, 'line 2, column "date": "2021-02-30" is no date in the calendar'),
        ("date,x\n2021-01-01,1\nTotal,1\n", {}, 'line 3, column "date": "Total" is not a date'),
        ("date,x\n2021-01-01T00:00Z,1\n2021-01-02,1\n", {}, "time zone"),
        ("date,x\n1612051200,1\n", {}, '"1612051200" is not a date'),
        ("date,x\n2021-01-01,1\n", {"start": "01/02/2021"}, "could have the day or the month first"),
        ("t,x\n1,1\n", {"start": "2021-01-01"}, "start applies only to dates"),
        ("t,x\n1,1\n2,1\n2,3\n", {}, 'line 4, column "t": "2" repeats the time on line 3'),
        ("t,x\n1,1\n3,1\n2,1\n4,1\n", {}, '"2" is out of order after "3" on line 3'),
        ("t,x\n1,\n2,1\n", {}, 'line 2, column "x": the cell is blank. Fill it in, or set blanks="skip"'),
        ("t,x\n1,\n", {"blanks": "skip"}, 'column "x" has no values'),
        ("t,x\n1,1\n,2\n", {"blanks": "skip"}, 'line 3, column "t": the time is missing'),
        ("NA,NA\n1,1\n", {}, "the time is missing"),
        ("t,x,y\n1,1,1\n", {}, 'Set column to one of: "x", "y"'),
        ("date,day,x\n2021-01-01,1,1\n", {"column": "x"}, 'Set time to one of: "date", "day"'),
        (",week,x\n0,5,1\n1,7,1\n", {"column": "x"}, "could hold times or row numbers"),
        ("t,work\n1,1\n", {"column": "wrk"}, 'Did you mean "work"?'),
        ('t,x,n\n1,1,"\n2,1,"\n3,1,a\n', {"column": "x"}, "line 2: a quote"),
        ("x\n1\n2\n", {}, "needs a column of times and a column of values"),
        ("t,x\n1,1\n", {"blanks": "drop"}, 'blanks must be "error" or "skip"'),
        ("t,x\n1,1\n", {"day_first": "no"}, "day_first must be true or false"),
    ],
)
def test_refusals(write, content, options, message):
    with pytest.raises(ModelError, match=f"^t.csv: .*{re.escape(message)}"):
        read(write(content), **options)


def test_times_that_may_be_excel_dates_warn(write):
    with pytest.warns(JaxepiWarning, match="If it is an Excel date, set start"):
        assert read(write("day,x\n44227,1\n")) == ([44227], [1])


def test_dates_in_a_workbook(workbook):
    path = workbook(a=[["when", "x"], [date(2021, 2, 1), 1.234], [datetime(2021, 2, 2, 12), 2]])
    assert read(path) == ([0, 1.5], [1.234, 2])
