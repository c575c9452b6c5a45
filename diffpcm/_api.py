"""The public names of the top-level package."""

from diffpcm.backend.store import use_cache
from diffpcm.design.sweep import sweep
from diffpcm.problem.bodies import Block, Brick, Can, Insert, Sector
from diffpcm.problem.component import InputError, RangeWarning
from diffpcm.problem.correlations import ForcedConvection, FreeConvection
from diffpcm.problem.fins import DiscFinnedTube, FinnedPlate, LengthwiseFinnedTube
from diffpcm.problem.food import food
from diffpcm.problem.functions import PowerLaw, Profile, TemperatureTable, TimeSeries
from diffpcm.problem.goals import (
    CentreTemperature,
    FrontDepth,
    LiquidFraction,
    OutletTemperature,
    PointTemperature,
)
from diffpcm.problem.layer import Layer
from diffpcm.problem.library import material, wall
from diffpcm.problem.material import Material, Phase
from diffpcm.problem.melt_convection import MeltConvection
from diffpcm.problem.outlines import Circle, Polygon
from diffpcm.problem.paths import get_parameter, with_parameters
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import NotApplicableError, ResolutionWarning, Result, SolveError, Status
from diffpcm.problem.shape import Shape, Wall
from diffpcm.problem.streams import Channel, PackedBed
from diffpcm.problem.supercooling import Nucleation, Supercooling
from diffpcm.problem.surface import (
    Convection,
    Faces,
    FixedTemperature,
    HeatFlux,
    Insulated,
    Patch,
    Setting,
    Surface,
    Switch,
)
from diffpcm.problem.tables import material_from_enthalpy, material_from_partial_enthalpies
from diffpcm.problem.transition import FractionCurve, FreezeConcentration, MeltingRange
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.front import front_history
from diffpcm.solver.simulate import Solution, simulate
from diffpcm.solver.solve import phase_change_time, solve

__all__ = [
    "Block",
    "Brick",
    "Can",
    "CentreTemperature",
    "Channel",
    "Circle",
    "Convection",
    "DiscFinnedTube",
    "Enthalpy",
    "Faces",
    "FinnedPlate",
    "FixedTemperature",
    "ForcedConvection",
    "FractionCurve",
    "FreeConvection",
    "FreezeConcentration",
    "FrontDepth",
    "HeatFlux",
    "InputError",
    "Insert",
    "Insulated",
    "Layer",
    "LengthwiseFinnedTube",
    "LiquidFraction",
    "Material",
    "MeltConvection",
    "MeltingRange",
    "NotApplicableError",
    "Nucleation",
    "OutletTemperature",
    "PackedBed",
    "Patch",
    "Phase",
    "PointTemperature",
    "Polygon",
    "PowerLaw",
    "Problem",
    "Profile",
    "RangeWarning",
    "ResolutionWarning",
    "Result",
    "Sector",
    "Setting",
    "Shape",
    "Solution",
    "SolveError",
    "Status",
    "Supercooling",
    "Surface",
    "Switch",
    "TemperatureTable",
    "TimeSeries",
    "Wall",
    "food",
    "front_history",
    "get_parameter",
    "material",
    "material_from_enthalpy",
    "material_from_partial_enthalpies",
    "phase_change_time",
    "simulate",
    "solve",
    "sweep",
    "use_cache",
    "wall",
    "with_parameters",
]
