"""Reading files as people save them, and writing them without losing anything."""

import codecs
import json
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mcq_gym.errors import InputError, printable

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as LF."""
    with suppress(UnicodeDecodeError):
        wide = _wide_encoding(raw)
        text = raw.decode(wide) if wide else _decode_narrow(raw)
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    for name, high in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[0:400:2])):
        if high.count(0) > len(high) / 2:
            return name
    return None


def _decode_narrow(raw: bytes) -> str:
    """UTF-8 with any stray bytes read as Windows-1252, unless they are the rule."""
    with suppress(UnicodeDecodeError):
        return raw.decode()
    valid = raw.decode(errors="ignore")
    strays = len(raw) - len(valid.encode())
    beyond_ascii = len(valid) - len(valid.encode("ascii", errors="ignore"))
    # Windows-1252 is valid UTF-8 now and then by chance, as in "ß“".
    if beyond_ascii <= strays and not raw.startswith(codecs.BOM_UTF8):
        return raw.decode("cp1252")
    return re.sub(
        "[\udc80-\udcff]+",
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
        raw.decode(errors="surrogateescape"),
    )


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file's content, refused past `limit` bytes. The caller names the file in errors."""
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            raw = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if too_large or len(raw) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 2**20} MB.")
    return raw


def check_writable(path: PathLike, *, overwrite: bool) -> None:
    """Refuse an output path now, before the work that would fill it."""
    target, name = Path(path), printable(path)
    if target.is_dir():
        raise InputError(f"{name} is a folder. Give a file name.")
    if target.exists() and not overwrite:
        raise InputError(
            f"{name} already exists. Choose another name, or replace it with --force "
            "(overwrite=True in Python)."
        )
    if not target.parent.is_dir():
        raise InputError(f"{name}: the folder {printable(target.parent)} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{name}: the folder {printable(target.parent)} is not writable.")


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only once the block has finished."""
    check_writable(path, overwrite=overwrite)
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite=overwrite)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{printable(path)}: cannot write it: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def strict_json(data: object) -> str:
    """JSON with null for what is infinite or undefined."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
