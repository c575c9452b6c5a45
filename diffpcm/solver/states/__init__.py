"""This package holds the `State` of a run, makes one at a run's end, and goes on from one."""
