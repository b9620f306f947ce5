"""The library's messages in the command's words: flags in place of keywords."""

import re

import click

from fpjax.files.errors import flag

_FOR_PYTHON = re.compile(r" ?\(In Python, [^)]*\)|; fp\.check names the term")
# Where an ordinary word, such as noise or weights, stands for its keyword.
_BEFORE = r"(?:(?<=\b[Ss]et )|(?<=\braise )|(?<=\bLeave out )|(?<=\babove )|(?<=\blooser ))"
_AFTER = r"(?= must | has | is NaN| is both | sets |: )"


def in_flags(message: str) -> str:
    """Spell as a flag each keyword that the running command has one for."""
    command = click.get_current_context().command
    for name in {each.name for each in command.params if isinstance(each, click.Option)}:
        if name is not None:
            word = rf"(?<![\w'\"/.=-]){name}(?![\w'\"/=-]|\.\w)"
            pattern = word if "_" in name else rf"^{word}{_AFTER}|{_BEFORE}{word}"
            message = re.sub(pattern, flag(name), message)
    return _FOR_PYTHON.sub("", message)
