"""The names of types in code and in declarations, and what each one means."""

from typing import NamedTuple

INT, DOUBLE, VARIABLE, STRING, STRINGS, OUTPUT, INPUT, RANDOM, SPLINE, VOID, AUTO = range(11)
"""What a type holds. Of two numeric kinds, arithmetic gives the larger."""


class Type(NamedTuple):
    kind: int
    rank: int = 0

    @property
    def is_cell(self) -> bool:
        """Whether assignment replaces the value (a number or string), or fills an object that stays."""
        return self.rank == 0 and self.kind <= STRING


def _named(kind: int, rank: int, names: str) -> dict[str, Type]:
    return dict.fromkeys(names.split(), Type(kind, rank))


TYPES = {
    **_named(INT, 0, "int long short unsigned signed bool size_t time_t clock_t"),
    **_named(DOUBLE, 0, "double float"),
    **_named(VARIABLE, 0, "dvariable prevariable funnel_dvariable df1b2variable"),
    **_named(INT, 1, "ivector lvector"),
    **_named(DOUBLE, 1, "dvector"),
    **_named(VARIABLE, 1, "dvar_vector df1b2vector named_dvar_vector"),
    **_named(INT, 2, "imatrix"),
    **_named(DOUBLE, 2, "dmatrix"),
    **_named(VARIABLE, 2, "dvar_matrix df1b2matrix named_dvar_matrix"),
    **{f"i{rank}_array": Type(INT, rank) for rank in range(3, 6)},
    **{f"d{rank}_array": Type(DOUBLE, rank) for rank in range(3, 8)},
    **{f"dvar{rank}_array": Type(VARIABLE, rank) for rank in range(3, 8)},
    **_named(STRING, 0, "adstring string char"),
    **_named(STRINGS, 0, "adstring_array"),
    **_named(OUTPUT, 0, "ofstream ostream"),
    **_named(INPUT, 0, "ifstream cifstream istream"),
    **_named(RANDOM, 0, "random_number_generator"),
    **_named(SPLINE, 0, "vcubic_spline_function cubic_spline_function"),
    **_named(VOID, 0, "void"),
    **_named(AUTO, 0, "auto"),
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
    "adstring": Type(STRING),
    "line_adstring": Type(STRING),
}
DATA_WORDS = {
    **{word: Declared(type, "computed") for word, type in _DATA.items()},
    **{f"init_{word}": Declared(type, "data") for word, type in _DATA.items()},
}


def _parameter_words() -> dict[str, Declared]:
    words = {word: Declared(Type(INT, rank), "computed") for word, rank in _WHOLE.items()}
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
