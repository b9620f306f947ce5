import json
import shlex

import pytest
from click.testing import CliRunner

from fpjax.cli import main


def _refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


class Command:
    """The command, run in this process."""

    def __call__(self, line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), prog_name="fpjax", catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def json(self, line, code=0):
        return json.loads(self(f"{line} --json", code).stdout, parse_constant=_refuse)

    def error(self, line, code):
        result = self(line, code)
        assert result.stdout == ""
        (message,) = result.stderr.splitlines()
        return message


@pytest.fixture
def fpjax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FPJAX_TRACEBACK", raising=False)
    return Command()
