"""Reading text files as people save them."""

import codecs
import io
from collections.abc import Generator
from pathlib import Path

from .errors import InputError

MAX_FILE_BYTES = 8 * 2**20
BLOCK_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, any_code_page: bool = False, if_too_large: str = "", most: int = MAX_FILE_BYTES) -> str:
    """A file's text with plain newlines. The error does not repeat the file's name.

    With `any_code_page`, letters that are not Unicode become a mark. That suits a table, whose numbers are ASCII.
    `if_too_large` says what to do about a file that is over the limit of `most` bytes.
    """
    check_size(path, most, if_too_large)
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(data) > most:
        raise _too_large(most, if_too_large)
    try:
        text = data.decode(_encoding(data), "replace" if any_code_page else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return _plain(text).replace("\r\n", "\n").replace("\r", "\n")


def read_blocks(path: Path) -> Generator[str, None, None]:
    """The text that `read_text` gives with `any_code_page`, in blocks of about 1 MiB that end with a line.

    A block does not end within a quoted cell. The caller checks the file's size.
    """
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(64))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, "replace") as stream:
                while block := _plain(stream.read(BLOCK_BYTES)):
                    rest = stream.readline(BLOCK_BYTES)
                    if len(rest) == BLOCK_BYTES:
                        raise InputError(f"has a line longer than the limit of {BLOCK_BYTES:,} characters.")
                    quotes = block.count('"') + rest.count('"')
                    while quotes % 2 and len(rest) < BLOCK_BYTES // 16 and (line := stream.readline(BLOCK_BYTES)):
                        rest, quotes = rest + line, quotes + line.count('"')
                    yield block + _plain(rest)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def check_size(path: Path, most: int, if_too_large: str = "") -> None:
    """Raise unless this is a file of at most `most` bytes. Nothing of it is read."""
    if not path.is_file():
        raise InputError("is a folder, not a file." if path.is_dir() else "there is no such file.")
    if path.stat().st_size > most:
        raise _too_large(most, if_too_large)


def _too_large(most: int, advice: str) -> InputError:
    return InputError(f"is larger than the limit of {most // 2**20} MiB. {advice}".strip())


def _plain(text: str) -> str:
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:64]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"
