"""This module gathers the public names of the top-level package."""

from diffpcm.backend.cache import use_cache
from diffpcm.core.errors import InputError, RangeWarning
from diffpcm.core.paths import get_parameter, with_parameters
from diffpcm.design.sweep import sweep
from diffpcm.problem.correlations.external import ForcedConvection, FreeConvection
from diffpcm.problem.functions import PowerLaw, Profile, TemperatureTable, TimeSeries
from diffpcm.problem.geometry.bodies import Block, Brick, Can, Sector
from diffpcm.problem.geometry.fins import DiscFinnedTube, FinnedPlate, LengthwiseFinnedTube
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.layer import Layer
from diffpcm.problem.geometry.outlines import Circle, Polygon
from diffpcm.problem.geometry.shape import Shape, Wall
from diffpcm.problem.materials.food import food
from diffpcm.problem.materials.library import material, wall
from diffpcm.problem.materials.material import Material, Phase
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.materials.supercooling import Nucleation, Supercooling
from diffpcm.problem.materials.tables import (
    material_from_enthalpy,
    material_from_partial_enthalpies,
)
from diffpcm.problem.materials.transition import FractionCurve, FreezeConcentration, MeltingRange
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import NotApplicableError, ResolutionWarning, Result, SolveError, Status
from diffpcm.problem.surfaces.combined import Faces, Patch, Switch
from diffpcm.problem.surfaces.conditions import Convection, FixedTemperature, HeatFlux, Insulated
from diffpcm.problem.surfaces.streams import Channel, PackedBed
from diffpcm.problem.surfaces.surface import Setting, Surface
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.front import front_history
from diffpcm.solver.goals import (
    CentreTemperature,
    Coldest,
    FirstOf,
    FrontDepth,
    Hottest,
    LiquidFraction,
    OutletTemperature,
    PointTemperature,
)
from diffpcm.solver.measure import measure
from diffpcm.solver.metrics import (
    HeatIn,
    HeatOut,
    LowestTemperature,
    PeakTemperature,
    TimeAbove,
    TimeBelow,
)
from diffpcm.solver.simulate import simulate
from diffpcm.solver.solution import Solution
from diffpcm.solver.solve import phase_change_time, solve
from diffpcm.solver.states.state import State
from diffpcm.solver.steady_state import steady_state
from diffpcm.solver.step import initial_state, step

__all__ = [
    "Block",
    "Brick",
    "Can",
    "CentreTemperature",
    "Channel",
    "Circle",
    "Coldest",
    "Convection",
    "DiscFinnedTube",
    "Enthalpy",
    "Faces",
    "FinnedPlate",
    "FirstOf",
    "FixedTemperature",
    "ForcedConvection",
    "FractionCurve",
    "FreeConvection",
    "FreezeConcentration",
    "FrontDepth",
    "HeatFlux",
    "HeatIn",
    "HeatOut",
    "Hottest",
    "InputError",
    "Insert",
    "Insulated",
    "Layer",
    "LengthwiseFinnedTube",
    "LiquidFraction",
    "LowestTemperature",
    "Material",
    "MeltConvection",
    "MeltingRange",
    "NotApplicableError",
    "Nucleation",
    "OutletTemperature",
    "PackedBed",
    "Patch",
    "PeakTemperature",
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
    "State",
    "Status",
    "Supercooling",
    "Surface",
    "Switch",
    "TemperatureTable",
    "TimeAbove",
    "TimeBelow",
    "TimeSeries",
    "Wall",
    "food",
    "front_history",
    "get_parameter",
    "initial_state",
    "material",
    "material_from_enthalpy",
    "material_from_partial_enthalpies",
    "measure",
    "phase_change_time",
    "simulate",
    "solve",
    "steady_state",
    "step",
    "sweep",
    "use_cache",
    "wall",
    "with_parameters",
]
