"""The types in the pictures' signatures. Only type checkers import this module, since it loads matplotlib."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from admbpy.results.fit import Fit
from admbpy.results.posterior import Posterior
from admbpy.results.sweeps.bootstrap import Bootstrap

Where: TypeAlias = Axes | Sequence[Axes] | np.ndarray | FigureBase | None
"""Where to draw: as many axes as there are panels, a figure to fill, or None for a new figure."""
Drawn: TypeAlias = Axes | np.ndarray
"""The axes of a picture's one panel, or an array of those of several."""
Entry: TypeAlias = tuple[Artist | None, object]
"""A line of the key: what was drawn, and its label."""
Look: TypeAlias = dict[str, Any]
"""Keywords for matplotlib."""
Labels: TypeAlias = Hashable | list[Hashable]
"""The label of one series, or a list of them."""
Estimates: TypeAlias = Fit | Posterior | Bootstrap
"""A result that has estimates and intervals."""
