"""Situations that users of other LAT tools have reported, made from real files."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import fermifast

CRAB = ([83.633], [22.015])
# A 30 s row of the nova's spacecraft file starts here, with (282, 22) in view.
ROW = 645081702.6


@pytest.fixture(scope="module")
def crab(data):
    return data / "photons/crab-pass8/ft1.fits.gz", data / "photons/crab-pass8/ft2.fits.gz"


@pytest.fixture(scope="module")
def nova(data):
    return data / "photons/nova-her/PH00.fits", data / "photons/nova-her/SC00.fits.gz"


@pytest.fixture(scope="module")
def whole(crab):
    """The Crab's row from the unchanged files."""
    return fermifast.probe(crab[0], CRAB, spacecraft=crab[1], quiet=True)[0]


@pytest.fixture
def edited(tmp_path):
    def write(source, change, name="edited.fits"):
        with fits.open(source) as hdus:
            change(hdus)
            hdus.writeto(tmp_path / name)
        return tmp_path / name

    return write


def add_cut(hdus, kind, value):
    n = hdus[1].header["NDSKEYS"] + 1
    hdus[1].header.update({"NDSKEYS": n, f"DSTYP{n}": kind, f"DSUNI{n}": "dimensionless", f"DSVAL{n}": value})


def notices(table):
    return "\n".join(table.meta.get("NOTICES", []))


def test_a_burst_in_flagged_time_is_reported_and_can_be_kept(nova, edited):
    def add_burst(hdus):
        rng, size = np.random.default_rng(0), len(hdus[1].data)
        rows = hdus[1].data[np.append(np.arange(size), np.zeros(60, int))].copy()
        values = {"RA": rng.normal(282, 0.2, 60), "DEC": rng.normal(22, 0.2, 60), "ZENITH_ANGLE": 20}
        values |= {"TIME": rng.uniform(ROW + 1, ROW + 89, 60), "ENERGY": rng.uniform(1100, 3000, 60)}
        for name, value in values.items():
            rows[name][size:] = value
        hdus[1].data = rows

    def flag(hdus):
        hdus[1].data["DATA_QUAL"][abs(hdus[1].data["START"] - ROW - 30) < 31] = -1

    photons = edited(nova[0], add_burst)
    options = {"spacecraft": edited(nova[1], flag, "sc.fits"), "window": "100s", "emin": 1000, "quiet": True}
    options |= {"tmin": ROW - 2e4, "tmax": ROW + 2e4}
    lost = fermifast.flares(photons, **options)
    kept = fermifast.flares(photons, data_quality="transient", **options)
    missing = kept.meta["NPHOTONS"] - lost.meta["NPHOTONS"]
    assert len(lost) == 0 and missing >= 60
    for part in ("as bad 90 s", f"with {missing} photons", "--data-quality transient"):
        assert part in notices(lost)
    assert (kept["ra"][0], kept["dec"][0]) == pytest.approx((282, 22), abs=0.2)
    assert "as bad" not in notices(kept)


def test_a_solar_flare_keeps_its_photons_as_a_transient(data):
    folder = data / "photons/solar-flare"
    events = fits.getdata(folder / "PH00.fits", "EVENTS")
    passing = np.count_nonzero((events["ZENITH_ANGLE"] <= 90) & (events["ENERGY"] >= 100))
    usual = fermifast.info(folder, spacecraft=folder, quiet=True)
    assert usual.meta["NPHOTONS"] == 258 and f"with {passing - 258} photons" in notices(usual)
    found = fermifast.detect(folder, spacecraft=folder, data_quality="transient", quiet=True)
    assert (found.meta["NPHOTONS"], found.meta["DATAQUAL"]) == (passing, "transient")
    assert 0 < found["flux"][0] < np.inf


def test_photons_with_unset_or_repeated_identities_keep_their_weights(crab, edited, tmp_path):
    def weights(path):
        table = fermifast.weights(path, CRAB, output=tmp_path / "w.fits", overwrite=True, quiet=True)
        column = np.array(fits.getdata(tmp_path / "w.fits", "EVENTS")[table.meta["SOURCES"][0]])
        np.testing.assert_allclose(column[table["row"]], table["weight"], rtol=1e-6)
        return column

    expected = weights(crab[0])
    assert 100 < expected.sum() < 140
    for run, period in ((0, 1), (7, 10)):

        def relabel(hdus, run=run, period=period):
            hdus[1].data["RUN_ID"], hdus[1].data["EVENT_ID"] = run, np.arange(len(expected)) % period

        np.testing.assert_array_equal(weights(edited(crab[0], relabel, f"{run}.fits")), expected)


def test_barycentred_times_never_meet_the_spacecrafts(crab, edited, cli):
    def barycentre(hdus):
        for table, name in (("EVENTS", "TIME"), ("GTI", "START"), ("GTI", "STOP")):
            hdus[table].data[name] -= 310
        hdus[1].header.update(TIMEREF="SOLARSYSTEM", TIMESYS="TDB")

    moved = edited(crab[0], barycentre)
    status, _, error = cli("flares", moved, "--spacecraft", crab[1], "--window", "600s,1h")
    assert status == 2 and "edited.fits: times are barycentred" in error
    assert 100 < fermifast.weights(moved, CRAB, quiet=True)["weight"].sum() < 140


def test_a_phase_cut_reaches_the_flux(crab, whole, edited):
    def add_phases(hdus):
        # Evenly spread phases thin the Crab's photons with little noise.
        order = np.argsort(np.hypot(hdus[1].data["RA"] - CRAB[0], hdus[1].data["DEC"] - CRAB[1]))
        column = fits.Column("PULSE_PHASE", "D", array=np.argsort(order) * 0.618034 % 1)
        hdus[1] = fits.BinTableHDU.from_columns(hdus[1].columns + column, hdus[1].header)

    def cut(hdus):
        hdus[1].data = hdus[1].data[hdus[1].data["PULSE_PHASE"] >= 0.68]
        add_cut(hdus, "PULSE_PHASE", "0.68:1")

    phased = edited(crab[0], add_phases)
    stated = fermifast.probe(edited(phased, cut, "off.fits"), CRAB, spacecraft=crab[1], quiet=True)
    asked = fermifast.probe(phased, CRAB, spacecraft=crab[1], phase="0.68:1", quiet=True)
    assert stated["flux"][0] == pytest.approx(whole["flux"], rel=0.2)
    assert asked["flux"][0] == pytest.approx(stated["flux"][0], rel=1e-3)
    assert (stated.meta["PHASE"], stated.meta["PHASEFRA"]) == ("0.68:1", 0.32)
    assert "PULSE_PHASE" not in notices(stated)


def test_a_table_brings_its_good_time_or_says_that_it_lacks_it(crab, edited):
    def cut_gaps(hdus):
        hdus["GTI"].data = good = hdus["GTI"].data[::2].copy()
        time = hdus[1].data["TIME"][:, None]
        hdus[1].data = hdus[1].data[((time >= good["START"]) & (time <= good["STOP"])).any(axis=1)]

    def probe(photons, **options):
        return fermifast.probe(photons, CRAB, spacecraft=crab[1], quiet=True, **options)

    path = edited(crab[0], cut_gaps)
    table, expected = Table.read(path, hdu=1), probe(path)["flux"][0]
    assert "gti=" in notices(bare := probe(table)) and bare["flux"][0] < 0.8 * expected
    with fits.open(path) as hdus:
        for result in (probe(hdus), probe(table, gti=Table.read(path, hdu="GTI"))):
            assert result["flux"][0] == pytest.approx(expected, rel=1e-4) and "gti=" not in notices(result)


def test_gammapys_objects_bring_their_good_time(crab):
    gammapy = pytest.importorskip("gammapy.data")
    events, good = gammapy.EventList.read(crab[0]), gammapy.GTI.read(crab[0])
    expected = fermifast.info(crab[0], quiet=True).meta
    assert "gti=" in notices(fermifast.info(events, quiet=True))
    observation = gammapy.Observation(events=events, gti=good)
    for result in (fermifast.info(events, gti=good, quiet=True), fermifast.info(observation, quiet=True)):
        assert "gti=" not in notices(result)
        for key in ("TMIN", "ONTIME", "NPHOTONS"):
            assert result.meta[key] == pytest.approx(expected[key], abs=1e-3, rel=0)


def test_several_spacecraft_files_follow_one_option(crab, whole, edited, cli, tmp_path):
    first, second = (
        edited(crab[1], lambda hdus, rows=rows: setattr(hdus[1], "data", hdus[1].data[rows]), name)
        for rows, name in ((slice(1500), "a.fits"), (slice(1500, None), "b.fits"))
    )
    (tmp_path / "crab.csv").write_text("ra,dec\n83.633,22.015\n")
    options = "--positions", tmp_path / "crab.csv", "-o", tmp_path / "out.fits"
    assert cli("probe", crab[0], "--spacecraft", first, second, *options)[0] == 0
    assert Table.read(tmp_path / "out.fits")["flux"][0] == pytest.approx(whole["flux"], rel=1e-6)
    assert cli("info", "--spacecraft", second, first, crab[0], "-o", tmp_path / "info.fits")[0] == 0
    expected = fermifast.info(crab[0], spacecraft=crab[1], quiet=True).meta["ONTIME"]
    assert Table.read(tmp_path / "info.fits").meta["ONTIME"] == pytest.approx(expected)


def test_a_mask_of_two_classes_is_read(nova, edited):
    def widen(hdus):
        (key,) = (key for key, kind in hdus[1].header["DSTYP*"].items() if "EVENT_CLASS" in kind)
        hdus[1].header[key] = "BIT_MASK(EVENT_CLASS,65544,P8R3)"

    path = edited(nova[0], widen)
    expected = fermifast.Index(nova[0], quiet=True).statistics(282, 22)
    for options in ({}, {"evclass": "source"}):
        index = fermifast.Index(path, quiet=True, **options)
        assert index.meta["IRF"] == "P8R3_SOURCE_V3"
        np.testing.assert_equal(index.statistics(282, 22), expected)


def test_irf_version_names_the_response(data, nova, edited):
    path = edited(nova[0], lambda hdus: add_cut(hdus, "IRF_VERSION", "P8R3_SOURCE_V3"))
    found = fermifast.detect(path, emin=3000, quiet=True)
    assert found.meta["IRF"] == "P8R3_SOURCE_V3" and not notices(found)
    older = edited(nova[0], lambda hdus: add_cut(hdus, "IRF_VERSION", "P8R3_SOURCE_V2"), "v2.fits")
    assert "no P8R3_SOURCE_V2 is at hand" in notices(
        fermifast.probe(older, ([282], [22]), method="flat", quiet=True)
    )
    clean = fermifast.info(older, evclass="clean", caldb=data / "caldb", quiet=True)
    assert clean.meta["IRF"] == "P8R3_CLEAN_V3" and not notices(clean)
