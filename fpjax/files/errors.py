"""The one error that reading a file raises."""

import contextlib
from collections.abc import Iterator


class FileError(ValueError):
    """A file is missing, damaged, too large or open to doubt. The message names the cause and the remedy."""


def option(keyword: str, value: object = None) -> str:
    """Spell an option for both kinds of caller: `axes="rx,tx" (--axes rx,tx)`."""
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return f"{keyword}= ({flag})"
    if not isinstance(value, str):
        return f"{keyword}={value} ({flag} {value})"
    typed = f"'{value}'" if set(value) & set("{}()* ") else value
    return f'{keyword}="{value}" ({flag} {typed})'


@contextlib.contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on bad bytes into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(
            f"{name} does not fit in the free memory. Split it into files of fewer draws."
        ) from error
    except Exception as error:
        raise FileError(
            f"{name} is damaged or cut short, and cannot be read as {kind} "
            f"({str(error)[:200] or 'bad data'}). "
            "Copy or save it again."
        ) from error
