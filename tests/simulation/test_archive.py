"""Skies from a gas map and a LAT catalogue, with energy dispersion."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import fermifast
from fermifast.io.cubes import find_cube
from fermifast.response.drawing import bin_energies
from fermifast.simulation import background
from fermifast.simulation.diffuse_cube import write_cube
from fermifast.simulation.dispersion import caldb_probability
from fermifast.simulation.gas import PLANE_ENERGIES, gas_spectrum, read_gas
from fermifast.simulation.old_catalogue import old_catalogue
from fermifast.simulation.shapes import Shape
from fermifast.simulation.sources import read_sources
from fermifast.simulation.spectra import catalogue_spectra
from fermifast.sky.frames import (
    galactic_to_icrs,
    icrs_to_galactic,
    lonlat_to_vector,
    separation,
    vector_to_lonlat,
)

IRF = "P8R3_SOURCE_V3"
CRAB = (83.633, 22.02)
CATALOG, TEMPLATES = "catalogs/4fgl-dr4.fit.gz", "catalogs/4fgl-dr4-templates"
GAS, ISOTROPIC = "gas/planck-ebv-nside256.fits.gz", "diffuse/iso_P8R3_SOURCE_V3_v1.txt"


def cube_at(path, ra, dec):
    """A cube's energies, and its values as (direction, energy)."""
    with fits.open(path) as hdus:
        cube = find_cube(hdus, str(path), "map")
        stencil = cube.grid.stencil(np.atleast_1d(ra), np.atleast_1d(dec))
        planes = cube.planes[:, stencil.rows].reshape(len(cube.energies), -1)
        return cube.energies, stencil.apply(planes.T.astype(float))


@pytest.fixture(scope="module")
def crab(data, tmp_path_factory):
    """The field and the length of crab-3yr, and the folder of the outputs."""
    folder = tmp_path_factory.mktemp("crab")
    inputs = {
        "sources": CATALOG,
        "templates": TEMPLATES,
        "gas": GAS,
        "isotropic": ISOTROPIC,
        "caldb": "caldb",
    }
    outputs = ("exposure", "dust_model", "true_background", "old_catalog")
    sky = fermifast.simulate(
        **{name: data / path for name, path in inputs.items()},
        **{name: folder / f"{name}.fits" for name in outputs},
        region="circle(83.633,22.02,11.107)",
        weeks=178,
        uneven_sky=1.3,
        irf=IRF,
        quiet=True,
    )
    return sky, folder


def test_the_recipe_gives_the_real_photons_round_the_crab(data, crab):
    sky, folder = crab
    maps = [data / f"photons/crab-3yr/exposure-{kind}.fits.gz" for kind in ("front", "back")]
    real, own = (
        sum(
            np.interp(2000, energies, values[0])
            for energies, values in (cube_at(path, *CRAB) for path in paths)
        )
        for paths in (maps, [folder / "exposure.fits"])
    )
    # The clumps move this field's total by 4% rms, and the dust model is 7% below the LAT team's here.
    assert len(sky.photons) * real / own == pytest.approx(153_660, rel=0.1)
    assert "NOTICES" not in sky.meta
    assert (sky.photons["ENERGY"] >= 1000).all() and sky.exposure.meta["ENERGIES"][0] == 100
    rows = {row["name"]: (row["spectrum"], row["shape"]) for row in sky}
    assert rows["4FGL J0534.5+2200"] == ("plec", "point")
    assert rows["4FGL J0617.2+2234e"] == ("lp", "gaussian")
    assert rows["4FGL J0540.3+2756e"][1] == "template"
    # IC 443's 68% radius is 0.27°, and the PSF adds little above 10 GeV.
    row = list(sky["name"]).index("4FGL J0617.2+2234e")
    own = sky.photons[(sky.photons["MC_SRC_ID"] == row) & (sky.photons["ENERGY"] > 1e4)]
    assert 0.27 < np.percentile(separation(own["RA"], own["DEC"], 94.31, 22.58), 68) < 0.36


def test_the_cubes_predict_the_diffuse_photons(data, crab):
    sky, folder = crab
    centre = lonlat_to_vector(*CRAB)
    pixels = healpy.query_disc(256, centre, np.radians(10))
    ra, dec = healpy.pix2ang(256, pixels, lonlat=True)
    (energies, true), (_, dust) = (
        cube_at(folder / f"{name}.fits", ra, dec) for name in ("true_background", "dust_model")
    )
    assert energies == pytest.approx(PLANE_ENERGIES)
    assert 0.03 < np.log(true / dust)[:, 10].std() < 0.15

    fine = np.geomspace(3e3, 1e6, 300)
    planes, exposure = cube_at(folder / "exposure.fits", ra, dec)
    area = np.interp(fine, planes, exposure[0] / exposure[0, 10])
    table = np.loadtxt(data / ISOTROPIC)
    isotropic, galactic = (
        np.trapezoid(area * np.exp(np.interp(np.log(fine), np.log(x), np.log(y))), fine)
        for x, y in (table.T[:2], (energies, true[0] / true[0, 10]))
    )
    # Dispersion takes about 5% of a spectrum of this slope below a threshold.
    expected = (isotropic + 0.95 * galactic * true[:, 10]) * exposure[:, 10] * healpy.nside2pixarea(256)
    diffuse = sky.photons[(sky.photons["MC_SRC_ID"] < 0) & (sky.photons["ENERGY"] > 3e3)]
    counts = np.bincount(
        healpy.ang2pix(256, diffuse["RA"], diffuse["DEC"], lonlat=True), minlength=12 * 256**2
    )
    for third in np.array_split(np.argsort(expected), 3):
        assert counts[pixels[third]].sum() == pytest.approx(expected[third].sum(), rel=0.05)
    assert counts[pixels].sum() == pytest.approx(expected.sum(), rel=0.02)


def test_the_old_catalogue_is_a_consistent_4fgl_with_errors(data, crab):
    true, old = (
        Table.read(data / CATALOG, 1, mask_invalid=False),
        Table.read(crab[1] / "old_catalog.fits", 1, mask_invalid=False),
    )
    assert (
        old.colnames == true.colnames
        and len(fits.getdata(crab[1] / "old_catalog.fits", "ExtendedSources")) == 82
    )
    extended = np.char.endswith(np.char.strip(true["Source_Name"].astype(str)), "e")
    kept = (true["DataRelease"] == 1) | extended
    true, extended = true[kept], extended[kept]
    assert list(old["Source_Name"]) == list(true["Source_Name"])
    for kind, index in (("PL", "PL_Index"), ("LP", "LP_Index"), ("PLEC", "PLEC_IndexS")):
        ratio = old[f"{kind}_Flux_Density"] / true[f"{kind}_Flux_Density"]
        assert np.nanstd(np.log(ratio)) == pytest.approx(0.3, abs=0.015)
        assert np.nanstd(old[index] - true[index]) == pytest.approx(0.1, abs=0.005)
    with np.errstate(all="ignore"):
        flux = catalogue_spectra(old, "old").fluxes(np.geomspace(1e3, 1e5, 200)).sum(axis=1)
    np.testing.assert_allclose(flux, old["Flux1000"], rtol=0.01)
    moved = separation(old["RAJ2000"], old["DEJ2000"], true["RAJ2000"], true["DEJ2000"])
    assert not moved[extended].any()
    r95 = np.sqrt(true["Conf_95_SemiMajor"] * true["Conf_95_SemiMinor"])
    assert (moved < r95)[r95 > 0].mean() == pytest.approx(0.94, abs=0.02)
    assert (
        separation(*icrs_to_galactic(old["RAJ2000"], old["DEJ2000"]), old["GLON"], old["GLAT"])[
            moved > 0
        ].max()
        < 1e-3
    )


def test_an_old_catalogue_needs_4fgl(data):
    for source, cause in ((3000, "needs the file"), (data / "catalogs/3fhl.fit.gz", "lacks PL_Flux_Density")):
        with pytest.raises(fermifast.InputError, match=cause):
            old_catalogue(np.random.default_rng(0), source)


def test_spectra_and_shapes_agree_with_the_catalogue(data):
    table = fits.getdata(data / CATALOG, 1)
    sources = read_sources(data / CATALOG, 1e2, 1e6, True, data / TEMPLATES)
    edges = np.geomspace(1e2, 1e5, 301)
    fluxes = sources.spectra.fluxes(edges)
    np.testing.assert_allclose(fluxes[:, 100:].sum(axis=1), table["Flux1000"], rtol=0.01)
    np.testing.assert_allclose(fluxes @ bin_energies(edges) * 1.602177e-6, table["Energy_Flux100"], rtol=0.01)

    rng, kinds = np.random.default_rng(0), np.array([shape.kind for shape in sources.shape])
    assert ((kinds != "point").sum(), (kinds == "template").sum()) == (82, 22)
    for row in np.flatnonzero(kinds != "point"):
        shape, centre = sources.shape[row], (sources.ra[row], sources.dec[row])
        drawn = shape.draw(rng, np.tile(lonlat_to_vector(*centre), (3000, 1)))
        r68 = np.percentile(separation(*vector_to_lonlat(drawn), *centre), 68) / shape.radius
        expected = {"gaussian": (1, 0.05), "disk": (np.sqrt(0.68), 0.03), "template": (1, 0.4)}[shape.kind]
        assert r68 == pytest.approx(expected[0], abs=expected[1]), sources.name[row]


def test_shapes_are_kept_for_pass_8_or_on_request(data, cli, tmp_path):
    options = [
        "--sources",
        data / CATALOG,
        "--region",
        "circle(85.1,27.9,1)",
        "--background",
        "none",
        "--weeks",
        1,
    ]
    options += ["-o", tmp_path / "sky.fits", "--truth", tmp_path / "truth.ecsv", "--overwrite"]
    for more, shape in (
        ([], "point"),
        (["--extended"], "disk"),
        (["--templates", data / TEMPLATES], "template"),
    ):
        status, _, messages = cli("simulate", *options, *more)
        truth = Table.read(tmp_path / "truth.ecsv")
        assert (status, *truth["shape"][truth["name"] == "4FGL J0540.3+2756e"]) == (0, shape)
        assert ("found no template" in messages) == (shape == "disk")


def test_a_template_is_drawn_from_its_own_pixels(tmp_path):
    image = np.zeros((5, 7), np.int16)
    image[1, 5], image[3, 0], image[0, 0] = 30, 10, -5
    wcs = WCS(
        {
            "CTYPE1": "GLON-TAN",
            "CTYPE2": "GLAT-TAN",
            "CRVAL1": 0.1,
            "CRVAL2": 40,
            "CDELT1": -0.2,
            "CDELT2": 0.2,
        }
    )
    fits.writeto(tmp_path / "map.fits.gz", image, wcs.to_header())
    drawn = Shape("template", 1, tmp_path / "map.fits.gz").draw(np.random.default_rng(0), np.zeros((4000, 3)))
    x, y = np.rint(wcs.wcs_world2pix(*icrs_to_galactic(*vector_to_lonlat(drawn)), 0)).astype(int)
    assert set(zip(y, x, strict=True)) == {(1, 5), (3, 0)}
    assert (x == 5).mean() == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("kind", ["front", "back"])
def test_the_dispersion_is_gtdrms(data, kind):
    rows = fits.getdata(data / f"photons/crab-3yr/drm-{kind}.fits.gz", "DRM")
    edges = np.append(rows["ENERG_LO"], rows["ENERG_HI"][-1])
    path = data / f"caldb/data/glast/lat/bcf/edisp/edisp_{IRF}_FB.fits"
    cos_edges, probability = caldb_probability(path, (kind.upper(),), bin_energies(edges), edges)
    theta = fits.getdata(data / f"photons/crab-3yr/ft1-{kind}.fits.gz", "EVENTS")["THETA"]
    weights = np.histogram(np.cos(np.radians(theta)), cos_edges)[0]
    assert abs(np.average(probability[0], 0, weights) - np.array(list(rows["MATRIX"]))).max() < 0.03


@pytest.mark.parametrize("tables", ["caldb", "built-in"])
def test_dispersion_moves_photons_but_not_the_truth(data, tables):
    source = {"ra": [10.0], "dec": [20.0], "flux": [3e-5], "index": [2.5]}
    options = {"sources": source, "background": "none", "weeks": 4, "irf": IRF, "quiet": True}
    options["caldb"] = data / tables if tables == "caldb" else tables
    dispersed, plain = (fermifast.simulate(no_dispersion=off, **options) for off in (False, True))
    assert dispersed["flux"][0] == plain["flux"][0] == pytest.approx(3e-5)
    assert 0.94 < dispersed["n_expected"][0] / plain["n_expected"][0] < 0.97
    assert len(dispersed.photons) == pytest.approx(dispersed["n_expected"][0], rel=0.01)
    # The photons above a threshold do not depend on where the band starts.
    wider = fermifast.simulate(emin=500, **options | {"sources": source | {"flux": [3e-5 * 2**1.5]}})
    assert (wider.photons["ENERGY"] > 1000).sum() == pytest.approx(len(dispersed.photons), rel=0.015)


def test_the_isotropic_spectrum_is_not_dispersed_and_follows_the_exposure(tmp_path):
    (tmp_path / "iso.txt").write_text("100 1e-7\n100000 1e-13\n")
    options = {"background": "isotropic", "isotropic": tmp_path / "iso.txt", "sources": "none", "irf": IRF}
    sky = fermifast.simulate(weeks=10, uneven_sky=1.3, emax=1e4, quiet=True, **options)
    planes, exposure = sky.exposure.meta["ENERGIES"], np.asarray(sky.exposure["exposure"])
    assert exposure[:, 10].max() / exposure[:, 10].min() == pytest.approx(1.3, abs=0.001)
    fine = np.geomspace(1e3, 1e4, 200)
    for sign in (1, -1):
        mean = np.interp(fine, planes, exposure[sign * sky.exposure["dec"] > 0].mean(axis=0))
        expected = 2 * np.pi * np.trapezoid(1e-3 / fine**2 * mean, fine)
        assert (sign * sky.photons["DEC"] > 0).sum() == pytest.approx(expected, rel=0.015)


def test_the_built_in_isotropic_spectrum_is_not_dispersed():
    options = {"background": "isotropic", "sources": "none", "weeks": 30, "irf": IRF, "quiet": True}
    dispersed, plain = (
        len(fermifast.simulate(no_dispersion=off, **options).photons) for off in (False, True)
    )
    assert dispersed == pytest.approx(plain, rel=0.015)


def test_the_gas_spectrum_is_the_lat_teams(data):
    with fits.open(data / "diffuse/gll_iem_v07-crab.fits.gz") as hdus:
        assert hdus[1].data["ENERGY_TRUE"] == pytest.approx(PLANE_ENERGIES, rel=1e-4)
        ratio = hdus[0].data.mean(axis=(1, 2), dtype=float) / gas_spectrum(PLANE_ENERGIES)
    assert ratio == pytest.approx(ratio.mean(), rel=0.025)


def test_a_gas_map_may_be_a_nested_galactic_table(tmp_path):
    north = healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True)[1] > 0
    healpy.write_map(tmp_path / "gas.fits", np.where(north, 0.9, 7), nest=True, coord="G", dtype=float)
    intensity = read_gas(tmp_path / "gas.fits").intensity(np.array([10.0, 200]), np.array([30.0, -30]), 2.0)
    assert intensity == pytest.approx([8.27e-6, 36.07e-6])


@pytest.mark.parametrize(
    ("values", "cards", "cause"),
    [
        (np.ones(48), {"NESTED": False}, "states its frame"),
        (np.ones(48), {"FRAME": "icrs"}, "ORDERING"),
        (np.ones(50), {"NESTED": False, "FRAME": "icrs"}, "whole sky"),
        (np.full(48, np.nan), {"NESTED": False, "FRAME": "icrs"}, "blank"),
        (np.full(48, 1e21), {"NESTED": False, "FRAME": "icrs"}, "magnitudes"),
        (np.ones((4, 12)), {}, "not a HEALPix map"),
    ],
)
def test_an_unusable_gas_map_is_refused(tmp_path, values, cards, cause):
    fits.writeto(tmp_path / "gas.fits", values, fits.Header(cards))
    with pytest.raises(fermifast.InputError, match=f"gas.fits: .*{cause}"):
        read_gas(tmp_path / "gas.fits")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gas": "gas.fits", "glow": "isotropic"}, '`gas` needs `background="full"`'),
        ({"dust_model": "dust.fits", "background": "none"}, "`dust_model` needs"),
        ({"dust_model": "dust.txt"}, "end its name in .fits"),
        ({"dust_model": "a.fits", "true_background": "a.fits"}, "a file of their own"),
        ({"uneven_sky": 0.3}, "`uneven_sky` must be"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(fermifast.InputError, match=cause):
        fermifast.simulate(**options)


@pytest.mark.parametrize(("glon", "glat"), [(180.0, 5.0), (0.0, -20.0), (30.0, 88.0)])
def test_a_cube_covers_its_field_wherever_it_lies(tmp_path, glon, glat):
    galaxy = background.Galaxy(
        lambda x, y, _: 200 + y + 50 * np.sin(np.radians(x)), np.ones_like, np.ones(12)
    )
    centre = galactic_to_icrs(glon, glat)
    write_cube(galaxy, False, (*centre, 3.0), tmp_path / "cube.fits", False)
    ra, dec = healpy.pix2ang(64, healpy.query_disc(64, lonlat_to_vector(*centre), np.radians(3)), lonlat=True)
    expected = galaxy.intensity(*icrs_to_galactic(ra, dec), 1)
    assert cube_at(tmp_path / "cube.fits", ra, dec)[1][:, 0] == pytest.approx(expected, abs=1e-3)
