"""Text as people save it: byte-order marks, UTF-16, Windows code pages, any line ending."""

import codecs
import re

from flickerd.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1250", "cp1252"]
_SAMPLE_BYTES = 1 << 16


def encoding_of(head: bytes) -> str:
    """The encoding of text that begins with `head`, which may end in mid-character."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:1024:2].count(0), head[1:1024:2].count(0)
    if max(even, odd) > max(len(head[:1024]) / 4, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < 1024)
    except UnicodeDecodeError:
        return _code_page(head)
    return "utf-8"


def _code_page(head: bytes) -> str:
    # Western text has lone accents and signs; other scripts have whole words of high bytes.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    if _is_dos_cyrillic(head):
        return "cp866"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", head[:_SAMPLE_BYTES]))
    match = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"


def _is_dos_cyrillic(head: bytes) -> bool:
    """charset_normalizer needs more text for this than a few channels' names."""
    runs = re.findall(rb"[\x80-\xff]+", head[:_SAMPLE_BYTES])
    words = re.findall("[А-яЁё]+", text := b" ".join(runs).decode("cp866"))
    # Windows has no letters where DOS has А to п, and other scripts mix the cases and add signs.
    return bool(re.fullmatch("[А-яЁё№° ]+", text) and re.search("[А-п]{2}", text)) and all(
        word[1:].islower() or word[1:].isupper() or len(word) < 5 for word in words
    )


def unify_line_endings(text: str) -> str:
    """Only "\\n" is left. CR CR LF is what Windows makes of CR LF written in text mode."""
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes, what: str) -> str:
    """The text of a whole file, without its byte-order mark or DOS end-of-file padding."""
    encoding = encoding_of(data)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{what} is not a text file. Save it as plain text, preferably UTF-8.")
    return unify_line_endings(text)
