"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxepi
from jaxepi.cli import main

ROOT = Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def examples(page):
    blocks = re.findall(r"(<!-- not run -->\n+)?^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)
    return [(language, text) for skipped, language, text in blocks if not skipped]


@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
