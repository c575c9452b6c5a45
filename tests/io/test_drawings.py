"""Outlines and fields, read back by other people's readers."""

import dataclasses
import math

import ezdxf
import numpy as np
import pytest
import shapely
from common import TINY
from reference import SPHERE, WATER

import diffpcm as pcm
from diffpcm.design.fins.canvas import canvases_for
from diffpcm.io.case.quantities import to_si
from diffpcm.io.case.shapes import shape_table

METAL = pcm.Phase(200, 900, 2700)
PATTERN = np.array([[1, 1, 0, 1], [1, 0, 0, 0], [1, 0, 0, 0]])
BODIES = {
    "can": pcm.Can(0.02, 0.03),
    "brick": pcm.Brick(0.02, 0.03, 0.02),
    "block": pcm.Block((0.02, 0.01), inserts=[pcm.Insert(((0, 0.01), (0, 0.002)), METAL)]),
    "sector": pcm.Sector(0.01, 0.03),
    "plate": pcm.FinnedPlate(0.02, 0.01, 0.015, 0.001, METAL),
    "discs": pcm.DiscFinnedTube(0.01, 0.03, 0.01, 0.015, 0.001, METAL),
    "lengthwise": pcm.LengthwiseFinnedTube(0.01, 0.03, 6, 0.015, 0.001, METAL),
}


@pytest.mark.lowest
@pytest.mark.parametrize(("angle", "first"), [(math.pi / 6, 0), (0.5236, 0), (math.pi / 6, 0.1)])
def test_the_outline_of_a_sector_goes_round_the_tube_in_millimetres(tmp_path, angle, first):
    fins = pcm.Insert(((0.01, 0.04), (first, angle)), METAL, pattern=PATTERN)
    tube = dataclasses.replace(SPHERE, shape=pcm.Sector(0.01, 0.04, angle, [fins]))
    pcm.io.save_outline(tube, tmp_path / "fins.dxf")
    drawing = ezdxf.readfile(tmp_path / "fins.dxf")
    assert drawing.units == ezdxf.units.MM and not drawing.audit().has_errors
    loops = [shapely.Polygon([own.vec2 for own in line.points()]) for line in drawing.modelspace()]
    assert all(loop.is_valid for loop in loops)
    area = sum(loop.area if loop.exterior.is_ccw else -loop.area for loop in loops)
    one = PATTERN.sum(axis=1) @ np.array([15, 25, 35]) * 10 * (angle - first) / 4
    assert area == pytest.approx(12 * one, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.lowest if name == "lengthwise" else pytest.mark.slow)
        for name in BODIES
    ],
)
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning", "ignore::DeprecationWarning")
def test_vtk_reads_the_fields_of_every_body(tmp_path, name):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLStructuredGridReader

    problem = pcm.Problem(WATER, BODIES[name], SPHERE.surface, 280.0)
    solution = pcm.simulate(problem, [60.0], model=TINY, fields=True)
    pcm.io.save_fields(problem, solution, tmp_path / "run.pvd")
    reader = vtkXMLStructuredGridReader()
    reader.SetFileName(str(tmp_path / "run/00000.vts"))
    reader.Update()
    grid = reader.GetOutput()
    read = vtk_to_numpy(grid.GetPointData().GetArray("temperature"))
    np.testing.assert_array_equal(read, np.ravel(solution.fields.temperature[0], "F"))
    assert grid.GetBounds()[1] == pytest.approx(problem.extent[1])


def test_grown_fins_can_be_pasted_into_the_case_of_their_annulus(tmp_path):
    rest = """
    material.name = "RT42"
    surface.insulated = true
    inner_surface = { h = 2000, ambient = "10 degC" }
    inner_walls = [{ material = "copper", thickness = "1 mm" }]
    initial.temperature = "50 degC"
    """
    (path := tmp_path / "case.toml").write_text(
        rest + 'shape = { kind = "annulus", size = 0.04, inner_size = 0.01 }'
    )
    ring = pcm.io.read_case(path).problem
    grown = canvases_for(ring, METAL, 0.1, None, 16)[0].with_pattern(PATTERN)
    path.write_text(rest + shape_table(grown, ring))
    pasted = pcm.io.read_case(path).problem
    assert pasted.surface == grown.surface
    assert pasted.shape.inner_radius == pytest.approx(0.009)
    for new, old in zip(pasted.shape.inserts, grown.shape.inserts, strict=True):
        np.testing.assert_allclose(new.box, old.box)


def test_reciprocal_kelvins_and_degrees_of_angle():
    assert to_si("8e-4 1/K", "expansion", "1/K") == pytest.approx(8e-4)
    assert to_si("30°", "angle", "") == pytest.approx(math.pi / 6)
