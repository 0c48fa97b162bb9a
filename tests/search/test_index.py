"""The index as an object, and as a file."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import fermifast
from fermifast import Index, InputError
from fermifast.datasets import opening
from fermifast.sky.frames import separation


@pytest.fixture(scope="module")
def index(field):
    return Index(field.photons, quiet=True)


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weeks")
    source = {"ra": [20.0], "dec": [5.0], "n_photons": [300], "index": [2.0]}
    options = {"glow": "isotropic", "region": "circle(20,5,10)", "emin": 300, "quiet": True}
    fermifast.simulate(sources=source, weeks=3, weekly=True, output=folder, **options)
    return sorted(folder.iterdir())


def test_arrays_give_what_their_file_gives(field, index):
    events = fits.getdata(field.photons, "EVENTS")
    arrays = {name: np.array(events[name]) for name in ("ra", "dec", "energy", "theta", "conversion_type")}
    from_arrays = Index(arrays, coverage=index.meta["COVERAGE"], irf="P8R3_SOURCE_V3", quiet=True)
    assert len(from_arrays) == len(index) == len(events)
    ours, theirs = (one.statistics(field["ra"], field["dec"]) for one in (from_arrays, index))
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4)
    near = from_arrays.photons_near(150, 30, 0.1)
    np.testing.assert_array_equal(near["energy"], arrays["energy"][near["identity"]])


def test_photons_around_a_position(field, index):
    events = fits.getdata(field.photons, "EVENTS")
    near = index.photons_near(151, 30.5, 72 * u.arcmin)
    within = separation(events["RA"], events["DEC"], 151, 30.5) < 1.2
    np.testing.assert_array_equal(np.sort(near["time"]), np.sort(events["TIME"][within]))
    assert (near["energy"].unit, near["radius"].unit) == (u.MeV, u.deg)

    every = index.photons_near(151, 30.5, 180)
    covering = every[separation(every["ra"], every["dec"], 151, 30.5) < every["radius"]]
    assert set(index.photons_near(151, 30.5)["identity"]) == set(covering["identity"])
    assert index.statistics(151, 30.5)["n_photons"] == len(covering)
    assert not len(index.photons_near(10, -60))
    with pytest.raises(InputError, match="-90 to 90"):
        index.photons_near(10.0, 95.0)


def test_a_scan_is_the_statistics_at_each_pixel(index):
    scan = index.scan(64, region="circle(150,30,2)")
    direct = index.statistics(*healpy.pix2ang(64, scan["pixel"], nest=True, lonlat=True))
    np.testing.assert_array_equal(scan["n_photons"], direct["n_photons"])
    np.testing.assert_allclose(scan["ts"], direct["ts"], rtol=1e-3, atol=1e-3)
    assert not scan["a_psf"].flags.owndata


@pytest.mark.parametrize(
    "options", [{"method": "flat"}, {"method": "deep"}, {"method": "flat", "emin": 2000}]
)
def test_an_index_stands_for_its_files(field, index, options):
    ours, theirs = (fermifast.detect(one, quiet=True, **options) for one in (index, field.photons))
    np.testing.assert_allclose(ours["ts"], theirs["ts"], rtol=1e-3)
    assert ours.meta == theirs.meta


@pytest.fixture
def built(monkeypatch):
    """The numbers of photons of the trees that are built for whole datasets."""
    sizes, build = [], opening.build_tree
    monkeypatch.setattr(
        opening, "build_tree", lambda psf, columns: sizes.append(len(columns["ra"])) or build(psf, columns)
    )
    return sizes


def test_a_default_index_serves_deep_and_builds_flats_tree_once(field, built, tmp_path):
    index = fermifast.index(field.photons, output=tmp_path / "sky.ffi", quiet=True)
    for photons in (index, tmp_path / "sky.ffi", Index(tmp_path / "sky.ffi", quiet=True)):
        assert fermifast.probe(photons, (150, 30), quiet=True).meta["PSFTYPES"] == "psf"
    assert len(index.photons_near(150, 30, 1)) > 100
    assert built == [len(index)]
    for _ in range(2):
        assert fermifast.probe(index, (150, 30), method="flat", quiet=True).meta["PSFTYPES"] == "fb"
    index.statistics(150, 30)
    assert built == [len(index)] * 2


def test_an_index_saved_for_flat_opens_as_it_is(field, index, built, tmp_path):
    fermifast.index(field.photons, psf_types="fb", output=tmp_path / "sky.ffi", quiet=True)
    saved = Index(tmp_path / "sky.ffi", quiet=True)
    theirs = saved.statistics(field["ra"], field["dec"])
    assert (saved.meta["PSFTYPES"], len(built)) == ("fb", 1)
    np.testing.assert_allclose(index.statistics(field["ra"], field["dec"])["ts"], theirs["ts"], rtol=1e-4)
    ours, theirs = (
        np.sort(one.photons_near(150, 30, 1)["time", "radius"].as_array()) for one in (index, saved)
    )
    np.testing.assert_array_equal(ours, theirs)


def test_every_call_takes_an_index(index, weeks):
    assert fermifast.info(index, emin=2000, quiet=True).meta["EMIN"] == 2000
    assert fermifast.info(Index(index, psf_types="fb", quiet=True), quiet=True).meta["PSFTYPES"] == "fb"
    assert len(Index([Index(weeks[0], quiet=True), weeks[1]], quiet=True)) == len(
        Index(weeks[:2], quiet=True)
    )


@pytest.mark.parametrize("command", ["info", "exposure"])
def test_a_call_that_builds_no_tree_takes_no_containment(index, command):
    with pytest.raises(TypeError, match="containment"):
        getattr(fermifast, command)(index, containment=0.9)


def test_appending_weeks(weeks, cli, run, tmp_path):
    saved = tmp_path / "sky.ffi"
    assert cli("index", weeks[0], "--emin", 500, "-o", saved)[0] == 0
    for week in (weeks[2], weeks[1], weeks[2]):
        assert cli("index", week, "--append", "-o", saved)[0] == 0
    ours, theirs = (run("detect", *given, "--method", "flat") for given in ([saved], [*weeks, "--emin", 500]))
    assert all(ours.meta[key] == theirs.meta[key] for key in ("NPHOTONS", "EMIN", "TMIN", "TMAX", "ZMAX"))
    assert len(ours) == 1
    assert ours["ts"] == pytest.approx(theirs["ts"], rel=1e-3)


def test_appending_never_loses_photons_unasked(weeks, field, cli, tmp_path):
    saved = tmp_path / "sky.ffi"
    assert "does not exist" in cli("index", weeks[0], "--append", "-o", saved)[2]
    fermifast.index(weeks[0], output=saved, quiet=True)
    before = saved.read_bytes()
    for given, cause in (
        ([weeks[1], "--append", "--emin", 1000], "narrow its energy range"),
        ([field.photons, "--append"], "different Passes"),
        ([weeks[1]], "already exists"),
    ):
        status, _, err = cli("index", *given, "-o", saved, "-q")
        assert (status, cause in err) == (2, True), err
    assert saved.read_bytes() == before


def test_damage_to_a_saved_tree_is_refused(index, cli, tmp_path):
    index.save(tmp_path / "sky.ffi")
    content = bytearray((tmp_path / "sky.ffi").read_bytes())
    content[content.find(index._dataset.tree["radius"].tobytes()[:64]) + 5] ^= 1
    (tmp_path / "sky.ffi").write_bytes(content)
    status, _, err = cli("detect", tmp_path / "sky.ffi", "-q")
    assert (status, err.count("\n")) == (2, 1)
    assert "damaged" in err
