"""The names of types in code and in declarations, and what each one means."""

from typing import NamedTuple

INT, DOUBLE, VARIABLE, STRING, POINTER = range(5)
"""What a cell can hold. Of two numeric kinds, arithmetic gives the larger."""
OUTPUT, INPUT, RANDOM, SPLINE, OPAQUE, LIST, STRUCT, VOID, AUTO, GENERIC = range(5, 15)
"""A LIST is a `std::vector`, and GENERIC is the parameter of a function template."""


class Type(NamedTuple):
    kind: int
    rank: int = 0
    name: str = ""
    """Which of its kind it is, such as "bool" or "adstring", or the name of a struct."""
    item: "Type | None" = None
    """What a pointer points to, or what a list holds."""

    @property
    def is_cell(self) -> bool:
        """Whether assignment replaces the value, and does not fill an object that stays."""
        return self.rank == 0 and self.kind <= POINTER

    @property
    def is_number(self) -> bool:
        return self.rank == 0 and self.kind <= VARIABLE

    @property
    def is_text(self) -> bool:
        return self.rank == 0 and self.kind == STRING

    @property
    def is_handle(self) -> bool:
        """Whether a pointer to it is held as the object itself, and so has no arithmetic."""
        return OUTPUT <= self.kind <= OPAQUE

    @property
    def inner(self) -> "Type":
        """What one index gives."""
        if self.rank:
            return self._replace(rank=self.rank - 1)
        assert self.item is not None
        return self.item

    def __str__(self) -> str:
        if self.rank:
            return {1: "a vector", 2: "a matrix"}.get(self.rank, f"an array of {self.rank} dimensions")
        words = {
            STRING: "a string",
            POINTER: "a pointer",
            OUTPUT: "a stream",
            INPUT: "a stream",
            VOID: "nothing",
        }
        words |= {LIST: "a std::vector", STRUCT: f"a `{self.name}`"}
        return "a number" if self.is_number else words.get(self.kind, "an object of another type")


def pointer_to(item: Type) -> Type:
    return C_STRING if item == CHAR else Type(POINTER, item=item)


WHOLE, REAL, NOTHING = Type(INT), Type(DOUBLE), Type(VOID)
BOOL, LONG, UNSIGNED, SIZE = (Type(INT, 0, name) for name in ("bool", "long", "unsigned", "size_t"))
ADSTRING, STD_STRING, C_STRING, CHAR = (
    Type(STRING, 0, name) for name in ("adstring", "string", "char*", "char")
)
STRINGS = Type(STRING, 1, "adstring")
OFSTREAM, STRINGSTREAM = Type(OUTPUT), Type(OUTPUT, 0, "stringstream")
CIFSTREAM = Type(INPUT, 0, "cifstream")
NULL = pointer_to(NOTHING)
SETTING = Type(OPAQUE, 0, "setting")
TIME_FIELDS = "tm_sec tm_min tm_hour tm_mday tm_mon tm_year tm_wday tm_yday tm_isdst".split()
STRUCTS: dict[str, list[tuple[str, Type]]] = {
    "tm": [(name, WHOLE) for name in TIME_FIELDS],
    "stat": [("st_mode", WHOLE), ("st_size", LONG), ("st_mtime", LONG)],
}
"""Those of the C library. They are types only after the word `struct`."""


def _named(type: Type, names: str) -> dict[str, Type]:
    return dict.fromkeys(names.split(), type)


TYPES = {
    **_named(WHOLE, "int short signed int32_t data_int"),
    **_named(LONG, "long time_t clock_t int64_t ptrdiff_t streamsize streampos"),
    **_named(UNSIGNED, "unsigned uint32_t"),
    **_named(SIZE, "size_t string::size_type uint64_t"),
    "bool": BOOL,
    **_named(REAL, "double data_number"),
    "float": Type(DOUBLE, 0, "float"),
    **_named(Type(VARIABLE), "dvariable funnel_dvariable df1b2variable"),
    **_named(
        Type(VARIABLE, 0, "prevariable"),
        "prevariable named_dvariable param_init_number param_init_bounded_number",
    ),
    **_named(Type(INT, 1), "ivector lvector data_ivector"),
    **_named(Type(DOUBLE, 1), "dvector data_vector named_dvector independent_variables"),
    **_named(
        Type(VARIABLE, 1),
        "dvar_vector df1b2vector named_dvar_vector param_init_vector param_init_bounded_vector",
    ),
    **_named(Type(INT, 2), "imatrix lmatrix data_imatrix"),
    **_named(Type(DOUBLE, 2), "dmatrix data_matrix named_dmatrix"),
    **_named(Type(VARIABLE, 2), "dvar_matrix df1b2matrix named_dvar_matrix"),
    **{f"i{rank}_array": Type(INT, rank) for rank in range(3, 6)},
    **{f"d{rank}_array": Type(DOUBLE, rank) for rank in range(3, 8)},
    **{f"dvar{rank}_array": Type(VARIABLE, rank) for rank in range(3, 8)},
    "adstring": ADSTRING,
    "line_adstring": Type(STRING, 0, "line_adstring"),
    "string": STD_STRING,
    "char": CHAR,
    "adstring_array": STRINGS,
    **_named(OFSTREAM, "ofstream ostream FILE"),
    **_named(STRINGSTREAM, "stringstream ostringstream istringstream"),
    **_named(Type(INPUT), "ifstream istream"),
    "cifstream": CIFSTREAM,
    "uistream": Type(INPUT, 0, "binary"),
    "uostream": Type(OUTPUT, 0, "binary"),
    "random_number_generator": Type(RANDOM),
    **_named(Type(SPLINE), "vcubic_spline_function cubic_spline_function"),
    "void": NOTHING,
    "auto": Type(AUTO),
}


class Declared(NamedTuple):
    """What the first word of a declaration says."""

    type: Type
    role: str
    """data, computed, parameter, random, sdreport, likeprof, objective or normal_prior."""
    bounded: bool = False
    dev: bool = False
    collection: int = 0
    """How many of the leading indices pick a member that has its own bounds and phase."""


_REAL = {"number": 0, "vector": 1, "matrix": 2, **{f"{rank}darray": rank for rank in range(3, 8)}}
_WHOLE = {"int": 0, "ivector": 1, "imatrix": 2, **{f"{rank}iarray": rank for rank in range(3, 6)}}
_DATA = {
    **{word: Type(DOUBLE, rank) for word, rank in _REAL.items()},
    **{word: Type(INT, rank) for word, rank in _WHOLE.items()},
    "adstring": ADSTRING,
    "line_adstring": TYPES["line_adstring"],
    "adstring_array": STRINGS,
}
DATA_WORDS = {
    **{word: Declared(type, "computed") for word, type in _DATA.items()},
    **{f"init_{word}": Declared(type, "data") for word, type in _DATA.items()},
}


def _parameter_words() -> dict[str, Declared]:
    words = {word: Declared(Type(INT, rank), "computed") for word, rank in _WHOLE.items()}
    words["adstring"] = Declared(ADSTRING, "computed")
    for word, rank in _REAL.items():
        type = Type(VARIABLE, rank)
        words[word] = Declared(type, "computed")
        words[f"sdreport_{word}"] = Declared(type, "sdreport")
        for prefix, bounded in (("", False), ("bounded_", True)):
            words[f"init_{prefix}{word}"] = Declared(type, "parameter", bounded)
            if rank <= 2:
                members = Declared(Type(VARIABLE, rank + 1), "parameter", bounded, collection=1)
                words[f"init_{prefix}{word}_vector"] = members
        if rank in (1, 2):
            words[f"random_effects_{word}"] = Declared(type, "random")
    return words | {
        "init_bounded_number_matrix": Declared(Type(VARIABLE, 2), "parameter", True, collection=2),
        "init_bounded_dev_vector": Declared(Type(VARIABLE, 1), "parameter", True, dev=True),
        "likeprof_number": Declared(Type(VARIABLE), "likeprof"),
        "objective_function_value": Declared(Type(VARIABLE), "objective"),
        "normal_prior": Declared(Type(VARIABLE, 2), "normal_prior"),
    }


PARAMETER_WORDS = _parameter_words()
