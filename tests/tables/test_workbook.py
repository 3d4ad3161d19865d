"""Workbooks as other programs write them."""

import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxepi import ModelError
from jaxepi.tables import read_design, read_series


def workbook(path, rows, edit=lambda text: text, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, edit(text))
    return path


def test_a_zero_counts_as_a_result_only_in_a_workbook_that_was_calculated(tmp_path):
    def with_zero(text):
        return re.sub(r"<v ?/>|<v></v>", "<v>0</v>", text)

    rows = [["beta"], [1], ["=A2-1"]]
    with pytest.raises(ModelError, match=r"line 3.*open and save the workbook"):
        read_design(workbook(tmp_path / "a.xlsx", rows, with_zero), names=["beta"])
    saved = workbook(tmp_path / "b.xlsx", rows, lambda text: with_zero(text).replace('fullCalcOnLoad="1"', ""))
    assert read_design(saved, names=["beta"])["beta"].tolist() == [1, 0]


def test_day_numbers_on_the_1904_system(tmp_path):
    path = workbook(tmp_path / "mac.xlsx", [["date", "cases"], [42450, 5], [42451, 7]], epoch=CALENDAR_MAC_1904)
    assert read_series(path, start="2020-03-20")[0].tolist() == [2, 3]


def test_strict_open_xml(tmp_path):
    def strict(text):
        text = re.sub(
            r"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006", r"purl.oclc.org/ooxml/\1", text
        )
        return text.replace("<workbook ", '<workbook conformance="strict" ')

    path = workbook(tmp_path / "strict.xlsx", [["beta", "gamma"], [0.5, 0.2]], strict)
    assert {name: list(values) for name, values in read_design(path, names=["beta", "gamma"]).items()} == {
        "beta": [0.5],
        "gamma": [0.2],
    }
