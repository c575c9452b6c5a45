"""This package holds sensitivities, uncertainty, comparison of models, optimisation and sweeps."""

from diffpcm.design.comparison import compare, patino_error_sources
from diffpcm.design.designs import Sobol, Table
from diffpcm.design.filler import Filler
from diffpcm.design.fins.growth import grow_fins
from diffpcm.design.folder import open_sweep
from diffpcm.design.metrics import Design
from diffpcm.design.optimize import optimize, pareto
from diffpcm.design.power_maps import power_map
from diffpcm.design.sensitivity import monte_carlo, propagate, sensitivities
from diffpcm.design.study import AtLeast, AtMost, Maximize, Minimize

__all__ = [
    "AtLeast",
    "AtMost",
    "Design",
    "Filler",
    "Maximize",
    "Minimize",
    "Sobol",
    "Table",
    "compare",
    "grow_fins",
    "monte_carlo",
    "open_sweep",
    "optimize",
    "pareto",
    "patino_error_sources",
    "power_map",
    "propagate",
    "sensitivities",
]
