"""Stock models, written with the public API as a user would write them.

Import each from its module, as in `from admbpy.models.aspm import ASPM`. `stocks` holds the bundled
assessments, and `published` compares them with their sources.

Reports
-------
A model that has one of these quantities reports it under this name, which is how the plots find it.

    biomass, spawning_biomass, depletion    at the start of each catch year and of the year after
    recruits                                likewise; each is the offspring of that year's spawning_biomass
    B_over_Bmsy, F_over_Fmsy                in each catch year
    MSY, Bmsy, Fmsy                         single numbers
    selectivity                             by fleet and age

Projections
-----------
A projection is data. A model that can project declares `future_catch`, and

    model.replace(future_catch=[3000.0] * 20).fit()

takes these total catches in the 20 years after the last catch. A model with fleets splits a total as in the
latest year with any catch, or takes a table of years by fleets. The estimates do not change, and the fit
gains these reports, which have standard errors, draws and bootstrap values like any other:

    projected_biomass, projected_depletion  at the start of each of those years and of the year after
    projected_catch                         the total taken, below `future_catch` if the stock cannot bear it

`projected_biomass` continues `spawning_biomass` if the model has that, and `biomass` otherwise.
"""

import os

# The modules of `stocks` can also be imported from here, as in `from admbpy.models import kingklip`.
__path__.append(os.path.join(os.path.dirname(__file__), "stocks"))
