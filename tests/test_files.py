"""Text whose encoding is not clean."""

import codecs

import pytest

from mcq_gym.files import decode


@pytest.mark.parametrize(
    ("raw", "text"),
    [
        ("Rückruf,急诊,".encode() + b"it\x92s", "Rückruf,急诊,it\u2019s"),
        ("急诊 急诊".encode()[:-1], "急诊 急è¯"),
        ("Rückruf,Café,".encode() + b"\x81", "Rückruf,Café,\ufffd"),
        (codecs.BOM_UTF8 + b"class,Caf\xe9,Th\xe9", "class,Café,Thé"),
        ("„groß“,Café".encode("cp1252"), "„groß“,Café"),
    ],
    ids=["one stray byte", "cut short", "in neither", "marked", "UTF-8 by chance"],
)
def test_stray_bytes_leave_the_rest_as_it_was(raw, text):
    assert decode(raw) == text
