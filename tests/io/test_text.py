import codecs
import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncontrol._core.errors import InputError
from nncontrol._io.text import read_bytes, read_text
from nncontrol._io.yaml import dump_yaml, parse_yaml, read_yaml

TEXT = "depth in µm\n20 °C, 5 €\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_and_line_ends(write, encoding, newline):
    assert read_text(write(TEXT.replace("\n", newline).encode(encoding))) == TEXT


def test_a_mark_outranks_the_named_encoding(write):
    assert read_text(write("Дно".encode("cp1251")), "cp1251") == "Дно"
    assert read_text(write(codecs.BOM_UTF8 + "Дно".encode()), "cp1251") == "Дно"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["a: Süd", "a: “m”\n\n", "é,è,à\n1,2,3\n", "°–²\n1\xa0250\n", ""])
def test_short_texts_full_of_symbols(write, text, encoding):
    assert read_text(write(text.encode(encoding))) == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", [TEXT, "x,u\n1,2\n"])
def test_utf16_without_a_mark_must_be_named(write, text, encoding):
    path = write(text.encode(encoding))
    assert read_text(path, encoding) == text
    with pytest.raises(InputError, match="byte-order mark"):
        read_text(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2\n3,\0\0\0\0", "binary"),
        (TEXT.encode("utf-16")[:-1], "corrupt"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "truncated or corrupt gzip"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_damaged_files(write, content, message):
    with pytest.raises(InputError, match=message):
        read_text(write(content))


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_can_be_raised(write, monkeypatch, pack):
    path = write(pack(b" " * 2_000_000))
    monkeypatch.setenv("NNCONTROL_MAX_FILE_MB", "1")
    with pytest.raises(InputError, match=r"limit is 1 MB.*NNCONTROL_MAX_FILE_MB"):
        read_bytes(path)
    monkeypatch.setenv("NNCONTROL_MAX_FILE_MB", "3")
    assert len(read_bytes(path)) == 2_000_000


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 1e-3),
        ("-2E5", -2e5),
        (".5", 0.5),
        ("1.", 1.0),
        ("010", 10),
        ("1_000", 1000),
        ("-.inf", float("-inf")),
        ("'1e-3'", "1e-3"),
        ("1:30", "1:30"),
        ("2024-05-01", "2024-05-01"),
        ("1.2.3", "1.2.3"),
        ("[1e2, no]", [100.0, False]),
        ("\t3\t# steps", 3),
        ("'a\tb'", "a\tb"),
    ],
)
def test_yaml_scalars(write, text, value):
    found = read_yaml(write(f"key: {text}\n"))["key"]
    assert found == value and type(found) is type(value)


def test_yaml_as_windows_and_browsers_leave_it(write):
    text = "model:\r\n\xa0\xa0width:\xa020\r\n\t\r\n"
    assert read_yaml(write(text.encode("utf-16"))) == {"model": {"width": 20}}
    assert read_yaml(write("# nothing yet\n")) == {}


def test_yaml_may_override_merged_keys(write):
    text = "a: &a {x: 1, y: 2}\nb:\n  <<: *a\n  y: 3\n"
    assert read_yaml(write(text))["b"] == {"x": 1, "y": 3}


@given(st.text() | st.sampled_from(["1e-3", "010", "null", "No", "2024-05-01", "−1", "a\xa0b"]))
def test_yaml_is_read_back_as_it_was_written(text):
    value = {"z": [text, 1e-7, None], "a": {text: True}}
    assert list(parse_yaml(dump_yaml(value)).items()) == list(value.items())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", 'line 3: found duplicate key "a"'),
        ("a:\n\tb: 1\n", "line 2: .*a tab"),
        ("a: 1\nb: “mesh.msh”\n", "line 2: .* typographic"),
        ("a: −1\n", "line 1: .* typographic"),
        ("a: [1, 2\nb: 3\nc: 4\n", "line 1: while parsing a flow sequence"),
        ("a: 1\n  b: 2\n", "line 2: .*indentation"),
        ('a: "C:\\data"\n', "line 1: .*Windows path"),
        ("a: 1\nb: \x07\n", "character #x0007"),
        ("a: !!float fast\n", "float: 'fast'"),
        ("a: !!python/name:math.pi\n", "line 1: could not determine a constructor"),
        ("steps:100\n", "space after the colon"),
    ],
)
def test_yaml_errors_name_the_line(write, text, message):
    with pytest.raises(InputError, match=message):
        read_yaml(write(text))


def test_a_link_in_the_place_of_an_unfinished_file_is_not_written_through(tmp_path):
    from nncontrol._io.files import write_atomically

    (mine := tmp_path / "mine").write_text("kept")
    (tmp_path / ".config.yaml.partial").symlink_to(mine)
    write_atomically(tmp_path / "config.yaml", b"new")
    assert (mine.read_text(), (tmp_path / "config.yaml").read_text()) == ("kept", "new")
