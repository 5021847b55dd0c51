"""Where pictures and their numbers are written."""

from __future__ import annotations

import csv
import io
import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, cast

from replicate.errors import InputError
from replicate.plots.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "pdf", "svg")


def checked_format(format: str) -> str:
    """One of `FORMATS`, given in any letter case."""
    if format.lower() not in FORMATS:
        raise InputError(f"There is no picture format {format!r}. Choose {', '.join(FORMATS)}.")
    return format.lower()


def given_axes(picture: object) -> Axes | None:
    """The caller's own axes, if that is what was given. Asking does not import matplotlib."""
    module = sys.modules.get("matplotlib.axes")
    if module and isinstance(picture, module.Axes):
        return cast("Axes", picture)
    return None


def checked_picture(picture: object) -> Path | None:
    """The file that a caller wants a picture in, if any. Better refused before the work."""
    if isinstance(picture, str | int | None) and not picture:
        return None
    if not isinstance(picture, str | os.PathLike):
        raise InputError(f"`picture` must be a file name such as 'a.png', not {picture!r}.")
    checked_format(Path(picture).suffix.removeprefix("."))
    return Path(picture)


def picture_path(out: Path, stem: str, format: str, tag: str = "") -> Path:
    """A safe file name in a folder that now exists and can be written to.

    A long stem is cut short. The tag, which tells pictures of one problem apart, is not.
    """
    from replicate.store.files.folder import writing_to

    suffix = checked_format(format)
    out = out.expanduser()
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=out).close()
    name = safe_name(stem) + re.sub(r"[^\w.+-]+", "-", tag and f"-{tag}")
    return out / f"{name}.{suffix}"


def safe_name(stem: str) -> str:
    """A user's text as the start of a file name."""
    return re.sub(r"[^\w-]+", "-", stem)[:60].strip("-") or "picture"


def checked_page(page: object) -> Path:
    """The file that a caller wants a web page in."""
    if not isinstance(page, str | os.PathLike) or Path(page).suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise InputError(f"The page needs a file name that ends in .html, not {str(page)!r}.")
    return Path(page).expanduser()


def write(path: Path, content: bytes) -> Path:
    """Write a file, or say why that is impossible."""
    from replicate.store.files.folder import writing_to

    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return path


def as_csv(rows: Rows) -> bytes:
    """Rows with a header. A missing number is an empty cell."""
    text = io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
