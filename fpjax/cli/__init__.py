"""The fpjax command."""

from fpjax.cli.program import main

__all__ = ["main"]
