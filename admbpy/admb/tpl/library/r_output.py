"""The functions of `admb2r.cpp`, for a template that includes it without having the file.

They write one R object, for `dget`. Where the original logs a misuse and stops writing, these raise an error.
"""

import time
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index, to_string
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import array, function
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.streams import Output
from admbpy.admb.tpl.taped import here
from admbpy.admb.tpl.types import BOOL, INT, Type

_PER_LINE = 25
_NO_SHIFT = -999999


def _joined(words: list[str]) -> str:
    return ", \n".join(", ".join(words[k : k + _PER_LINE]) for k in range(0, len(words), _PER_LINE))


def _names(names: list[Any] | None) -> str:
    return "NULL" if names is None else "c(" + _joined([f'"{name}"' for name in names]) + ")"


def _with_defaults(given: tuple[Any, ...], *defaults: Any) -> tuple[Any, ...]:
    if len(given) > len(defaults):
        raise Fault("this call has too many arguments.")
    return (*given, *defaults[len(given) :])


class Writer:
    def __init__(self, machine: Machine, name: str, digits: int, missing: float | None) -> None:
        self.stream, self.missing = Output(machine.files), missing
        self.stream.open(name)
        self.pattern = f"%.{digits}e" if digits > 0 else "%g"
        self.lists: list[list[str]] = [[]]
        """The names of the objects in each list that is open."""
        self.sort = ""
        """Of the object that is being written, to which the rest belong."""
        self.columns: list[Any] | None = None
        self.rows: list[Any] | None = None
        self.size = (-1, -1)
        self.stream << f"### Read into R with x=dget('{name}')\n\nstructure(list(\n\n"

    def begin(self, name: str, sort: str, opening: str) -> None:
        self.expect("")
        self.stream << ", " * bool(self.lists[-1]) + f"{to_string(name)} = structure({opening}(\n"
        self.lists[-1].append(name)
        self.sort, self.columns, self.rows = sort, [], None

    def expect(self, *sorts: str) -> None:
        if self.sort not in sorts:
            raise Fault(f"the R {self.sort} is still open." if self.sort else f"no R {sorts[0]} is open.")

    def end(self, text: str, *sorts: str) -> None:
        self.expect(*sorts)
        self.stream << text + "\n\n"
        self.sort = ""

    def column(self, name: Any, text: str, *sorts: str) -> None:
        self.expect(*sorts)
        assert self.columns is not None
        self.stream << ",\n" * bool(self.columns) + (text if self.sort == "vector" else f"{name} = {text}")
        self.columns.append(name)

    def number(self, value: Any, hidden: Any = False) -> str:
        value = here(value)
        if hidden or (self.missing is not None and abs(value - self.missing) < 1e-6):
            return "NA"
        return f"{value:d}" if isinstance(value, int) else self.pattern % value


@function("open_r_file", needs="machine")
def _open_file(machine: Machine, name: str, digits: Any = -1, missing: Any = None) -> None:
    machine.paths.insist()
    machine.extras["r"] = Writer(machine, to_string(name), min(to_index(digits), 99), missing)


def _offered(names: str, needs: str = "machine") -> Callable[[Callable[..., None]], None]:
    """Registers a function that takes the open Writer first."""

    def register(write: Callable[..., None]) -> None:
        @function(names, needs=needs)
        def call(machine: Machine, *given: Any) -> None:
            machine.paths.insist()
            if "r" not in machine.extras:
                raise Fault("no R file is open. Call `open_r_file` first.")
            write(machine.extras["r"], *given)

    return register


_offered("wrt_r_comment")(lambda r, text: r.stream << f"### {to_string(text)}\n")
_offered("open_r_vector")(lambda r, name: r.begin(name, "vector", "c"))
_offered("open_r_matrix")(lambda r, name: r.begin(name, "matrix", "c"))
_offered("close_r_info_list close_r_vector")(
    lambda r: r.end(f"),\n.Names = {_names(r.columns)})", "info list", "vector")
)


@_offered("open_r_list")
def _open_list(r: Writer, name: str) -> None:
    r.begin(name, "", "list")
    r.lists.append([])


@_offered("close_r_list")
def _close_list(r: Writer) -> None:
    if len(r.lists) < 2:
        raise Fault("no R list is open.")
    r.end(f"), .Names = {_names(r.lists.pop())})", "")


@_offered("close_r_file")
def _close_file(r: Writer) -> None:
    if len(r.lists) > 1:
        raise Fault("an R list is still open.")
    r.end(f"),\n\n.Names = {_names(r.lists[0])})", "")
    r.stream.close()


@_offered("open_r_info_list")
def _open_info_list(r: Writer, name: str, dated: Any = True) -> None:
    r.begin(name, "info list", "list")
    if dated:
        r.column("date", time.strftime('"%A, %d %b %Y at %H:%M:%S"'), "info list")


@_offered("wrt_r_item", "machine types")
def _item(r: Writer, types: list[Type], name: Any, value: Any = None) -> None:
    if value is None or types[1] == BOOL:
        text = "NA" if value is None else "TRUE" if value else "FALSE"
    elif isinstance(value, str):
        text = value if r.sort == "vector" else f'"{value}"'
    else:
        text = f"{value:d}" if isinstance(value, int) else r.pattern % here(value)
    r.column(name, text, "info list", "vector")


@_offered("wrt_r_matrix")
def _matrix(
    r: Writer, m: Any, rows: int = 0, columns: int = 0, masked: Any = False, mask: Any = None
) -> None:
    """For each of `rows` and `columns`, 0 gives no names, 1 the indices, and 2 names that are written next."""
    r.expect("matrix")
    turned = array(m, 2).transposed()
    down, across = range(m.lo, m.hi + 1), range(turned.lo, turned.hi + 1)
    lines = [_joined([r.number(m.at(i).at(j), masked and mask.at(i).at(j)) for i in down]) for j in across]
    r.stream << ", \n".join(lines) + f"),\n.Dim = c({len(down)},{len(across)}),\n"
    r.rows, r.columns = ([None, list(each), []][option] for each, option in ((down, rows), (across, columns)))
    r.size = (len(down), len(across))


@_offered("wrt_r_namevector")
def _name_vector(r: Writer, first: Any, second: Any = 0, third: Any = None) -> None:
    r.expect("matrix", "data frame")
    if isinstance(first, Array):
        names = first.slice(second if second or third else first.lo, third or first.hi).converted(INT).items()
    else:
        names = list(range(to_index(first), to_index(second) + 1, to_index(third or 1)))
    of_rows = r.sort == "data frame" or r.rows == []
    needed = r.size[1] - r.size[0] + 1 if r.sort == "data frame" else r.size[not of_rows]
    if len(names) != needed:
        raise Fault(f"{needed} names are needed here, not {len(names)}.")
    r.rows, r.columns = (names, r.columns) if of_rows else (r.rows, names)


@_offered("close_r_matrix")
def _close_matrix(r: Writer) -> None:
    if [] in (r.rows, r.columns):
        raise Fault("the R matrix lacks the names of its rows or columns. Use `wrt_r_namevector`.")
    r.end(f".Dimnames = list(\n{_names(r.rows)}, \n{_names(r.columns)}))", "matrix")


@_offered("open_r_df")
def _open_frame(r: Writer, name: str, first: Any = -1, last: Any = -1, row_names: Any = 0) -> None:
    r.begin(name, "data frame", "list")
    r.size = (to_index(first), to_index(last))
    r.rows = list(range(r.size[0], r.size[1] + 1)) if row_names == 1 else None


@_offered("wrt_r_df_col")
def _frame_column(r: Writer, name: str, values: Any, *rest: Any) -> None:
    """A vector and where it begins, or a first value, a last and a step; then perhaps flags for missing values."""
    if isinstance(values, Array):
        start, masked, mask = _with_defaults(rest, _NO_SHIFT, False, None)
        r.size = (values.lo, values.hi) if r.size == (-1, -1) else r.size
        values = values.alias().shift(values.lo if start == _NO_SHIFT else to_index(start))
    else:
        last, step, masked, mask = _with_defaults(rest, 0, 1, False, None)
        values = Array(
            r.size[0], list(range(to_index(values), to_index(last) + 1, to_index(step) or 1)), 1, INT
        )
    words = [
        r.number(values.at(i), masked and mask.at(i)) if values.lo <= i <= values.hi else "NA"
        for i in range(r.size[0], r.size[1] + 1)
    ]
    r.column(name, f"c({_joined(words)})", "data frame")


@_offered("close_r_df")
def _close_frame(r: Writer) -> None:
    rows = f"c(NA, {r.size[1] - r.size[0] + 1})" if r.rows is None else _names(r.rows)
    r.end(f'),\n.Names = {_names(r.columns)},\nrow.names = {rows},\nclass = "data.frame")', "data frame")


@_offered("wrt_r_complete_vector")
def _complete_vector(r: Writer, name: str, values: Any, *rest: Any) -> None:
    """After the values may come an ivector of names, and then flags for missing values."""
    names = rest[0].items() if rest and isinstance(rest[0], Array) else None
    flags = (
        rest[-1].items() if len(rest) > 1 + (names is not None) and rest[-2] else [0] * len(array(values, 1))
    )
    if len(flags) != len(values) or (names is not None and len(names) != len(values)):
        raise Fault(f"the R vector has {len(values)} values, and needs as many names and flags.")
    r.begin(name, "vector", "c")
    words = list(map(r.number, values.items(), flags))
    labels = "NULL" if names is None else f"c({_joined(list(map(str, names)))})"
    r.end(f"{_joined(words)}),\n.Names = {labels})", "vector")
