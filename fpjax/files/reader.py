"""Open a file of any supported format, list its variables and read them as they are stored."""

import contextlib
import dataclasses
import difflib
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fpjax.files import hdf5, matlab, npy
from fpjax.files.errors import FileError, option, reading
from fpjax.files.limits import check_array_size
from fpjax.files.table import TextOptions, table_variable
from fpjax.files.text import file_size
from fpjax.files.variables import Variable, listing

FilePath = str | os.PathLike[str]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Version 4 has no signature. It begins with a type, two sizes, a complex flag and the length of a name,
# in either byte order.
_MAT4_HEADER = re.compile(
    rb"[\x00-\x34]\0{3}.{8}[\0\x01]\0{3}[\x01-\x40]\0{3}|\0\0[\x03\x04].{9}\0{3}[\0\x01]\0{3}[\x01-\x40]",
    re.DOTALL,
)
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# Each format's name in messages, the extensions that fit it, and its reader.
_FORMATS = {
    "npy": ("a NumPy array file", (".npy",), npy.npy_variables),
    "npz": ("a NumPy archive", (".npz",), npy.npz_variables),
    "mat4": ("a MATLAB v4 file", (".mat",), matlab.mat4_variables),
    "mat5": ("a MATLAB file", (".mat",), matlab.mat_variables),
    "mat73": ("a MATLAB v7.3 file", (".mat", *_HDF5_SUFFIXES), hdf5.mat73_variables),
    "hdf5": ("an HDF5 file", _HDF5_SUFFIXES, hdf5.hdf5_variables),
}
_BINARY_SUFFIXES = {suffix for _, suffixes, _ in _FORMATS.values() for suffix in suffixes}
_UNSUPPORTED = {
    rb"\x80[\x02-\x05]": "a Python pickle, which can run code and is never loaded. Save it with numpy.savez",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"\x1f\x8b": "compressed with gzip. Unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data. Download the raw file",
}


@dataclasses.dataclass(frozen=True)
class Contents:
    """The variables of an open file."""

    path: Path
    format: str
    variables: dict[str, Variable]

    def doubt(self, message: str) -> FileError:
        """An error that ends with what the file holds."""
        return FileError(f"{self.path}: {message}\nThe file holds:\n{listing(self.variables.values())}")

    def find(self, name: str, keyword: str = "var") -> Variable:
        """The numeric variable called `name`, which the caller gave as the option `keyword`."""
        spellings = (name, name.lstrip("/"), name.replace(" ", ""))
        variable = next((self.variables[s] for s in spellings if s in self.variables), None)
        if variable is None:
            inside = [key for key in self.variables if re.match(re.escape(name.strip("/")) + r"[.{(/]", key)]
            if inside:
                raise self.doubt(
                    f"{name} is not one array: it has fields, or entries of different shapes. "
                    f"Name one, as in {option(keyword, inside[0])}."
                )
            listed = {v.name.lower(): v.name for v in self.variables.values() if not v.stacked}
            close = difflib.get_close_matches(name.lower(), listed, n=1)
            hint = f" Did you mean {listed[close[0]]}?" if close else ""
            raise self.doubt(f"there is no variable {name!r}, which {option(keyword)} names.{hint}")
        if not variable.numeric:
            raise self.doubt(f"{name} holds {variable.kind}, and only plain numeric arrays are read.")
        return variable

    def only_matrix(self, besides: frozenset[str] = frozenset()) -> Variable:
        """The variable to read when none is named: the only array, or else the only matrix."""
        numeric = [v for v in self.variables.values() if v.numeric and not v.stacked]
        if not numeric:
            raise self.doubt("there is no numeric array. Pickles and MATLAB objects are never loaded.")
        if len(numeric) == 1 and (self.format in ("text", "npy") or last_name(numeric[0]) not in besides):
            return numeric[0]
        others = [v for v in numeric if last_name(v) not in besides]
        matrices = [v for v in others if sum(n > 1 for n in v.shape) > 1] or others
        if len(matrices) == 1:
            return matrices[0]
        if not matrices:
            raise self.doubt(f"no variable looks like the channel. Name it with {option('var')}.")
        raise self.doubt(
            f"{len(matrices)} variables could be the channel. "
            f"Name one, as in {option('var', matrices[0].name)}."
        )

    def load(self, variable: Variable) -> np.ndarray:
        assert variable.load is not None
        check_array_size(f"{variable} in {self.path}", variable.nbytes)
        with reading(str(self.path), _FORMATS[self.format][0] if self.format in _FORMATS else "text"):
            return variable.load()


def last_name(variable: Variable) -> str:
    """The name of a variable without the structs and groups around it."""
    return re.split(r"[./]", variable.name)[-1]


@contextlib.contextmanager
def open_file(path: FilePath, text: TextOptions | None = None) -> Iterator[Contents]:
    """Open a file for as long as its variables are being read."""
    path = Path(path)
    if file_size(path) == 0:
        raise FileError(f"{path} is empty (0 bytes). Copy or save it again.")
    with contextlib.ExitStack() as stack:
        with reading(str(path), "a data file"):
            form = _format(path)
        if form == "text":
            with reading(str(path), "a table"):
                variables = [table_variable(path, text or TextOptions())]
        else:
            kind, _, reader = _FORMATS[form]
            with reading(str(path), kind):
                variables = reader(path, stack)
        yield Contents(path, form, {variable.name: variable for variable in variables})


def list_variables(path: FilePath, *, text: TextOptions | None = None) -> list[Variable]:
    """The name, shape and kind of each variable in a file, with cells, structs and groups opened."""
    with open_file(path, text) as contents:
        return [dataclasses.replace(v, load=None) for v in contents.variables.values() if not v.stacked]


def read_array(path: FilePath, var: str | None = None, *, text: TextOptions | None = None) -> np.ndarray:
    """One variable with its axes and values as stored. `var` may be left out if there is only one matrix."""
    with open_file(path, text) as contents:
        return contents.load(contents.only_matrix() if var is None else contents.find(var))


def _format(path: Path) -> str:
    """The format that the first bytes show. An extension that promises another one is an error."""
    with path.open("rb") as file:
        head = file.read(4096 + len(_HDF5_SIGNATURE))
    suffix = path.suffix.lower()
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise FileError(f"{path} is {what}.")

    if head.startswith(b"\x93NUMPY"):
        form = "npy"
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        form = "npz"
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if names and not any(name.endswith(".npy") for name in names):
            raise FileError(
                f"{path} is a workbook or another zip archive without NumPy arrays. "
                "Save the data as CSV or .npz."
            )
    elif head.startswith((b"MATLAB 7.3 MAT-file", b"MATLAB 7.0 MAT-file")):
        form = "mat73"
    elif any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        form = "hdf5"
    elif head.startswith(b"MATLAB 5.0 MAT-file") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        form = "mat5"
    elif suffix == ".mat" and _MAT4_HEADER.match(head):
        form = "mat4"
    elif suffix in _BINARY_SUFFIXES:
        raise FileError(
            f"{path} does not begin as a {suffix} file does: it is damaged, or has the wrong extension. "
            "If it is a table in text, rename it to .csv; from Octave, save it with `save -v7`."
        )
    else:
        return "text"

    kind, suffixes, _ = _FORMATS[form]
    if suffix not in suffixes and (suffix in _BINARY_SUFFIXES or suffix in _TEXT_SUFFIXES):
        raise FileError(f"{path} has the wrong extension: it is {kind}. Rename it to end in {suffixes[0]}.")
    return form
