import pytest

from flickerd._base.encoding import decode
from flickerd.errors import InputError


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_any_encoding_and_line_ending_gives_the_same_text(encoding, ending):
    text = 'site = "Süd – Größe"\n# 5 µs\n'
    assert decode(text.replace("\n", ending).encode(encoding), "site.toml") == text


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "1,Напряжение фазы А,,V\n2,Ток фазы В,,A\n3,Реле Отказ,,\n"),
        ("gbk", "1,母线电压,,V\n2,线路电流,,A\n3,保护动作,,\n4,对侧电压,,V\n"),
    ],
)
def test_other_scripts_are_read_in_their_code_page(encoding, text):
    assert decode(text.encode(encoding), "a.cfg") == text


def test_dos_padding_is_dropped():
    assert decode(b"a\r\n\x1a\x1a", "a.cfg") == "a\n"


def test_a_binary_file_is_refused_by_name():
    with pytest.raises(InputError, match=r"a\.toml is not a text file"):
        decode(b"PK\x03\x04\0\0\0\0 a zip file", "a.toml")
