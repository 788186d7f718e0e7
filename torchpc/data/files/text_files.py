"""From a file to its bytes, and from bytes to text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from torchpc._checks import require_memory
from torchpc.data.files.account import Account
from torchpc.data.files.cells import visible
from torchpc.data.files.paths import unreadable
from torchpc.data.files.sheets import SPLIT_IT
from torchpc.errors import InputError

_COPIES = 6  # The bytes, the text and the cells are all held at one time.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What spreadsheets save as CSV under Windows, by region.
_CODE_PAGES = ["gb18030", "big5", "cp932", "cp949", "cp874", *(f"cp125{n}" for n in range(8))]
_LINE_END = re.compile(r"\r*\n|\r")


def read_content(path: Path) -> bytes:
    """A file's bytes, unpacked if they are gzipped."""
    try:
        require_memory(f"reading {path}", _COPIES * path.stat().st_size, SPLIT_IT)
        content = path.read_bytes()
        if not content.startswith(b"\x1f\x8b"):
            return content
        parts = []
        with gzip.open(io.BytesIO(content)) as file:
            while part := file.read(2**24):
                parts.append(part)
                size = _COPIES * sum(map(len, parts))
                require_memory(f"reading even the start of {path}", size, SPLIT_IT)
        return b"".join(parts)
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(path, error) from error


def decode(content: bytes, encoding: str | None, account: Account) -> str:
    """The text, with plain line ends and without invisible characters."""
    path = account.source
    stated = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if stated is None and b"\0" in (start := content[:4096]):
        # UTF-16 without a mark: digits and delimiters have a zero in every other byte.
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            stated = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(str(stated or "utf-8"))
        _require_text(path, text)
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from error
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(str(stated or "utf-8"), errors="replace")
        where = f"{path}, line {len(_LINE_END.findall(before)) + 1}"
        if stated:
            raise InputError(f"{where}: the text is not valid {stated}") from error
        _require_text(path, content[: 2**16].decode("latin-1"))
        text = _decode_legacy(content, where, account)
    if "\r\r\n" in text[: 2**18]:  # From programs that add their own line end to Windows'.
        text = text.replace("\r\r\n", "\n")
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return visible(text)


def _require_text(path: str, text: str) -> None:
    if re.search(r"[\x01-\x08\x0e-\x19]", text[: 2**16]):
        raise InputError(
            f"{path} is not a text table, a workbook or a Parquet file; save it as CSV"
        )


def _decode_legacy(content: bytes, where: str, account: Account) -> str:
    lines = (line for line in content.splitlines() if not line.isascii())
    telling = list(dict.fromkeys(lines))[:1000]
    # A short line in a two-byte encoding can be valid UTF-8 by chance, but not as a Latin word.
    if any(_is_utf8(line) and _is_western_or_long(line.decode()) for line in telling):
        raise InputError(
            f"{where}: the file mixes UTF-8 with another encoding; "
            "save it again as UTF-8, or set encoding"
        )
    sample, name = b"\n".join(telling)[: 2**16], "cp1252"
    if not _looks_western(sample):
        import chardet  # Loads its models, and most files are UTF-8.

        name = chardet.detect(sample, include_encodings=_CODE_PAGES)["encoding"] or name
    # Texts that differ must not be merged into one replacement character.
    text = content.decode(name, errors="backslashreplace")
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", sample.decode(name, errors="replace"))
    choice = f"not UTF-8, so read as {'Windows-1252' if name == 'cp1252' else name}"
    override = "if that looks wrong, set encoding, such as cp1251 or gbk"
    account.guess(choice, override)
    account.warn(f"{where}: {choice} ({word[0] if word else ''!r}); {override}")
    return text


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line


def _is_western_or_long(line: str) -> bool:
    return bool(re.search(r"[\xa0-\xff]|[a-z][^\x00-\x7f][a-z]|[^\x00-\x7f]{3}", line))


def _looks_western(sample: bytes) -> bool:
    """Whether bytes beyond ASCII are mostly accents inside words, or lone signs.

    A detector has too little to go on in a few accents, and takes them for another script.
    """
    if re.search(rb"[\x81-\x83\x8d\x8f\x90\x9d]", sample):  # Japanese syllables start so.
        return False
    runs = re.findall(rb"([A-Za-z]?)([\x80-\xff]+)(?=([A-Za-z]?))", sample)
    western = sum(len(run) for left, run, right in runs if len(run) <= 1 + bool(left or right))
    return 2 * western > sum(len(run) for _, run, _ in runs)
