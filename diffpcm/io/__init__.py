"""This package reads and writes logs, case files, DSC curves and saved results."""

from diffpcm.io.case.case import Case, read_case
from diffpcm.io.fields import save_fields
from diffpcm.io.fits import load_fit, save_fit
from diffpcm.io.logs.dsc import read_dsc
from diffpcm.io.logs.log import Log, LogWarning, read_log
from diffpcm.io.outlines import save_outline
from diffpcm.io.states import load_state, save_state

__all__ = [
    "Case",
    "Log",
    "LogWarning",
    "load_fit",
    "load_state",
    "read_case",
    "read_dsc",
    "read_log",
    "save_fields",
    "save_fit",
    "save_outline",
    "save_state",
]
