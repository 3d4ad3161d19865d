"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxepi
from jaxepi.cli import main
from tests.support import ROOT, examples

every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


@every_page
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r'load\("(BIOMD\d+\.xml)"', page.read_text(encoding="utf-8")):
        shutil.copy(next(request.getfixturevalue("shared_data").rglob(name)), name)
    namespace = {"__name__": "example"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif (
            language == "toml"
            and "compartments" in tomllib.loads(text)
            and not re.search(r"^[^#\n]*file =", text, re.M)
        ):
            Path("example.toml").write_text(text, encoding="utf-8")
            assert jaxepi.load("example.toml").compartments
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                if line.startswith("jaxepi "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
    plt.close("all")


@every_page
def test_no_example_escapes_by_being_indented(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)
    assert not re.findall(r"\n\n {4}\S.*", prose)


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in jaxepi.__all__ if f"`{name}`" not in text] == []
