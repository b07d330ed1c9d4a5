"""The saved form of a fit. docs/formats.md describes it."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core import storage
from admbpy.core.quantities import Quantities, Quantity
from admbpy.core.verdict import Check, Finding
from admbpy.inference.results import Results

FIT_VERSION = 2
_ARRAYS = ("estimates", "errors", "estimated", "gradients", "covariance")
_OPTIONAL = ("title", "unit", "estimated")
"""The parts of a quantity that are written only where they are set."""


def describe(quantities: Iterable[Quantity]) -> list[dict[str, Any]]:
    """Quantities as plain JSON. An absent bound is null."""
    return [
        {
            "name": q.name,
            "shape": list(q.shape),
            "dims": list(q.dims),
            "labels": [None if labels is None else [_plain(each) for each in labels] for labels in q.labels],
            "lower": _bound(q.lower),
            "upper": _bound(q.upper),
            **{part: getattr(q, part) for part in _OPTIONAL if getattr(q, part)},
        }
        for q in quantities
    ]


def restore(described: Sequence[Mapping[str, Any]]) -> tuple[Quantity, ...]:
    return tuple(
        Quantity(
            q["name"],
            tuple(q["shape"]),
            tuple(q["dims"]),
            tuple(None if labels is None else _labels(labels) for labels in q["labels"]),
            np.nan_to_num(np.array(q["lower"], float), nan=-np.inf),
            np.nan_to_num(np.array(q["upper"], float), nan=np.inf),
            **{part: q[part] for part in _OPTIONAL if part in q},
        )
        for q in described
    )


def save_fit(path: storage.PathLike, results: Results, provenance: Mapping[str, Any]) -> None:
    header = {
        "model": results.model,
        "nll": results.nll,
        "components": dict(results.components),
        "findings": [finding._asdict() for finding in results.findings],
        "free_parameters": results.free_parameters,
        "details": dict(results.details),
        "provenance": dict(provenance),
        "kinds": list(results.quantities.kinds.values()),
        "quantities": describe(results.quantities),
    }
    storage.write_archive(
        path, "fit", FIT_VERSION, header, {name: getattr(results, name) for name in _ARRAYS}
    )


def restore_fit(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Results:
    results = Results(
        model=header["model"],
        quantities=Quantities(restore(header["quantities"]), header["kinds"]),
        nll=header["nll"],
        components=header["components"],
        findings=tuple(Finding(Check(each["check"]), each["message"]) for each in header["findings"]),
        free_parameters=header["free_parameters"],
        details=header["details"],
        **{name: arrays[name] for name in _ARRAYS},
    )
    return _from_version_1(results, header["provenance"]) if header["version"] == 1 else results


def _from_version_1(results: Results, provenance: Mapping[str, Any]) -> Results:
    """Those fits all ran on XLA, and only named the parameters that REML integrated out. Tied ones are equal."""
    names = set(ast.literal_eval(provenance["settings"].get("reml", "()")))
    spans = [results.quantities.span(name) for name in names]
    count = sum(len(np.unique(results.estimates[span][results.estimated[span]])) for span in spans)
    return replace(results, details={**results.details, "engine": "xla", "reml_parameters": count})


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, bool | int | float) else str(label)


def _labels(labels: Sequence[Any]) -> np.ndarray:
    return np.array(labels, dtype=object if any(isinstance(label, str) for label in labels) else None)


def _bound(bound: Any) -> Any:
    values = [value if np.isfinite(value) else None for value in np.ravel(bound).tolist()]
    return values[0] if len(set(values)) == 1 else values
