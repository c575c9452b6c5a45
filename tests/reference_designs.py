"""Designs as users bring them, shared by the tests and the benchmarks."""

import diffpcm as pcm

GEL = pcm.Material(
    melting_point=272.6,
    latent_heat=310e3,
    solid=pcm.Phase(2.0, 2100, 980),
    liquid=pcm.Phase(0.55, 4000, 980),
    convection_factor=1,
)
# When the goods of the shipping box grow too warm, and how long a finned store gives hot water.
TOO_WARM, HOLD_TIME = pcm.PointTemperature(281.0, (0.18, 0.14, 0.18)), 222_300
TOO_COOL, SUPPLY_TIME = pcm.OutletTemperature(313.15), 1012


def shipping_box():
    """Goods lie between two frozen packs, in a box of foam."""

    def layer(low, high, **contents):
        return pcm.Insert(((0.05, 0.31), (low, high), (0.05, 0.31)), **contents)

    layers = [
        layer(0.075, 0.205, solid=pcm.Phase(0.25, 3000, 600), initial_temperature=277.0),
        layer(0.05, 0.075, material=GEL, initial_temperature=258.0),
        layer(0.205, 0.23, material=GEL, initial_temperature=258.0),
    ]
    foam = pcm.Material(solid=pcm.Phase(0.03, 1300, 30))
    box = pcm.Block((0.36, 0.28, 0.36), inserts=layers)
    return pcm.Problem(foam, box, pcm.Convection(10, 305.0), 293.0)


def corner_of_a_parcel():
    """Goods are wrapped in wax and then in foam. This is the eighth between three mirrors."""
    wax = pcm.Material(
        melting=pcm.MeltingRange(277.15, 279.15),
        latent_heat=220e3,
        solid=pcm.Phase(0.2, 2000, 850),
        liquid=pcm.Phase(0.18, 2000, 850),
        convection_factor=1,
    )

    def box(margin):
        return tuple((0, half + margin) for half in (0.1, 0.075, 0.075))

    inserts = [
        pcm.Insert(box(0.02), material=wax, initial_temperature=275.65),
        pcm.Insert(box(0), pcm.Phase(0.3, 3000, 600), initial_temperature=278.15),
    ]
    block = pcm.Block(tuple(high for _, high in box(0.07)), inserts=inserts)
    air, foam = pcm.Convection(8.0, 303.15), pcm.Material(solid=pcm.Phase(0.024, 1400, 35))
    return pcm.Problem(foam, block, pcm.Faces(outer=air, top=air, back=air), 293.15)


def _salt(solid_conductivity, liquid_conductivity):
    return pcm.Material(
        melting=pcm.MeltingRange(330.15, 332.15),
        latent_heat=226e3,
        solid=pcm.Phase(solid_conductivity, 2100, 1300),
        liquid=pcm.Phase(liquid_conductivity, 3000, 1300),
        convection_factor=1,
    )


_TAP_WATER = pcm.Channel(length=21.0, count=4, fluid="water", mass_flow=1 / 6, inlet=283.15)


def finned_store():
    """Tap water is heated in finned tubes, by a salt hydrate."""
    tube = pcm.DiscFinnedTube(
        inner_radius=0.004,
        outer_radius=0.018,
        pitch=0.005,
        fin_length=0.0125,
        fin_thickness=0.0002,
        metal=pcm.material("aluminium_alloy"),
        tube_thickness=0.0005,
    )
    return pcm.Problem(_salt(0.65, 0.45), tube, _TAP_WATER, 338.15)


def plain_store():
    """This is the same store, with a high conductivity in place of its fins."""
    ring = pcm.Shape.annulus(0.004, 0.018)
    return pcm.Problem(_salt(5.0, 5.0), ring, pcm.Insulated(), 338.15, inner_surface=_TAP_WATER)
