"""The saved form of chains. docs/formats.md describes it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from admbpy.core import storage
from admbpy.core.quantities import Quantities
from admbpy.inference import stored
from admbpy.inference.mcmc.chains import Chains, Draws, State
from admbpy.inference.mcmc.kernels import STATISTICS
from admbpy.inference.mcmc.plan import Plan

KIND, VERSION = "posterior", 2
_INDICES = ("x_columns", "u_columns", "sampled")


def save_chains(path: storage.PathLike, chains: Chains, provenance: Mapping[str, Any]) -> None:
    header = {
        "model": chains.model,
        "plan": dataclasses.asdict(chains.plan),
        "shortfall": chains.shortfall,
        "components": list(chains.component_names),
        "penalties": list(chains.penalties),
        "doubts": list(chains.doubts),
        "statistics": list(STATISTICS),
        "checksums": dict(chains.checksums),
        "provenance": dict(provenance),
        "kinds": list(chains.quantities.kinds.values()),
        "quantities": stored.describe(chains.quantities),
    }
    arrays = {name: getattr(chains, name) for name in _INDICES}
    for group, record in (("draws", chains.draws), ("warmup", chains.warmup), ("state", chains.state)):
        if record is not None:
            arrays |= {f"{group}/{name}": array for name, array in record._asdict().items()}
    storage.write_archive(path, KIND, VERSION, header, arrays)


def restore_chains(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Chains:
    """Raises KeyError or TypeError if a part is missing."""
    if header["version"] == 1:
        header, arrays = _from_version_1(header, arrays)

    def record(kind: Any, group: str) -> Any:
        return kind(
            **{name: arrays[f"{group}/{name}"] for name in kind._fields if f"{group}/{name}" in arrays}
        )

    return Chains(
        model=header["model"],
        plan=Plan(**header["plan"]),
        quantities=Quantities(stored.restore(header["quantities"]), header["kinds"]),
        component_names=tuple(header["components"]),
        penalties=tuple(header["penalties"]),
        doubts=tuple(header["doubts"]),
        checksums=header["checksums"],
        draws=record(Draws, "draws"),
        warmup=record(Draws, "warmup") if "warmup/values" in arrays else None,
        state=record(State, "state"),
        shortfall=header["shortfall"],
        **{name: arrays[name] for name in _INDICES},
    )


def _from_version_1(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """There a doubt was a penalty among the components, which was not zero where it held."""
    doubted = np.array([name in header["doubts"] for name in header["components"]], bool)
    new = dict(arrays)
    for group in ("draws", "warmup"):
        if (terms := arrays.get(f"{group}/components")) is not None:
            new[f"{group}/components"], new[f"{group}/flags"] = terms[..., ~doubted], terms[..., doubted] != 0
    names = {
        part: [name for name in header[part] if name not in header["doubts"]]
        for part in ("components", "penalties")
    }
    return {
        **header,
        **names,
        "doubts": [name for name in header["components"] if name in header["doubts"]],
    }, new
