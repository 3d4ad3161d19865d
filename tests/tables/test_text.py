import pytest

from jaxepi.errors import JaxepiWarning, ModelError
from jaxepi.tables import read_text

TEXT = 'name = "β café"\nx = 1\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_detected(write, mark, codec):
    assert read_text(write((mark + TEXT).encode(codec))) == TEXT


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends(write, end):
    assert read_text(write(TEXT.replace("\n", end) + "\x1a")) == TEXT


def test_a_legacy_code_page_warns_unless_it_is_named(write):
    with pytest.warns(JaxepiWarning, match='t.csv: .*line 2 "café".*encoding'):
        assert read_text(write("a\ncafé".encode("cp1252"))) == "a\ncafé"
    assert read_text(write("бета".encode("cp1251")), encoding="cp1251") == "бета"


def test_a_byte_order_mark_outranks_the_option(write):
    assert read_text(write(TEXT.encode("utf-16")), encoding="cp1252") == TEXT


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
        (b"a\n\x81", {}, "line 2 is not UTF-8.*encoding"),
        (b"a\n\xe9", {"encoding": "utf-8"}, "line 2 is not valid utf-8"),
        (b"a", {"encoding": "klingon"}, 'unknown encoding "klingon"'),
    ],
)
def test_refusals(write, content, options, message):
    with pytest.raises(ModelError, match=f"^t.csv: .*{message}"):
        read_text(write(content), **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(ModelError, match=r"^gone\.toml: no such file"):
        read_text(tmp_path / "gone.toml")
    with pytest.raises(ModelError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(ModelError, match="expected the path of a file, not 3"):
        read_text(3)
