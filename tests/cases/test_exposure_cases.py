"""Cuts on time, phase and zenith angle must reach the exposure, or be reported."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import fermifast
from fermifast import InputError

CRAB, BURST = (83.633, 22.015), (282.0, 22.0)
FILES = {"spacecraft": "ft2.fits.gz", "ltcube": "ltcube.fits.gz", "exposure": "exposure.fits.gz"}


@pytest.fixture(scope="module")
def crab(data):
    return data / "photons" / "crab-pass8"


def state_cut(header, kind, value):
    number = header["NDSKEYS"] = header["NDSKEYS"] + 1
    header[f"DSTYP{number}"], header[f"DSUNI{number}"], header[f"DSVAL{number}"] = kind, "", value


def flux(photons, **given):
    return fermifast.probe(photons, CRAB, quiet=True, **given)["flux"][0]


def notices(table, words):
    return [text for text in table.meta.get("NOTICES", []) if words in text]


def test_a_constant_burst_is_flat_when_the_time_cut_falls_inside_rows(data, cli, nova_with_burst, tmp_path):
    photons, added, (start, stop) = nova_with_burst(600, 25, 65)
    options = ["--spacecraft", data / "photons/nova-her/SC00.fits.gz", "--tmin", start, "--tmax", stop]
    output = tmp_path / "curve.fits"
    assert cli("lightcurve", photons, "--target", "282,22", *options, "--bin", "5s", "-o", output)[0] == 0
    curve = Table.read(output)
    assert len(curve) == 8 and ((curve["flux"] > 5.5e-3) & (curve["flux"] < 9e-3)).all()
    assert curve["variability_p"][0] > 0.05
    assert curve["n_source"].sum() == pytest.approx(added, rel=0.025)
    np.testing.assert_allclose(curve["exposure_share"], 1 / 8, rtol=0.05)


@pytest.fixture(scope="module")
def off_pulse(crab, tmp_path_factory):
    """The Crab's photons with random phases, cut to 0.32 of them."""
    path = tmp_path_factory.mktemp("phase") / "off-pulse.fits"
    with fits.open(crab / "ft1.fits.gz") as hdus:
        hdus[1].data = hdus[1].data[np.random.default_rng(1).random(len(hdus[1].data)) > 0.68]
        hdus.writeto(path.with_name("unstated.fits"))
        state_cut(hdus[1].header, "PULSE_PHASE", "0.68:1")
        hdus.writeto(path)
    return path


def test_a_phase_cut_in_the_header_gives_the_whole_flux(crab, off_pulse, cli, tmp_path):
    (tmp_path / "crab.csv").write_text("ra,dec\n83.633,22.015\n")
    options = ["--positions", tmp_path / "crab.csv", "--spacecraft", crab / "ft2.fits.gz"]
    # The case's flux was found without energy dispersion.
    assert cli("probe", off_pulse, *options, "--no-dispersion", "-o", tmp_path / "out.fits")[0] == 0
    assert Table.read(tmp_path / "out.fits")["flux"][0] == pytest.approx(1.25e-6, rel=0.1)


@pytest.mark.parametrize("kind", FILES)
def test_every_exposure_is_scaled_by_the_phase_fraction(crab, off_pulse, kind):
    given = {kind: crab / FILES[kind]}
    unstated = flux(off_pulse.with_name("unstated.fits"), **given)
    assert flux(off_pulse, **given) == pytest.approx(unstated / 0.32, rel=1e-3)


def test_a_light_curves_flux_follows_the_phase_cut(crab, off_pulse):
    cut, unstated = (
        fermifast.lightcurve(path, CRAB, bin="12h", spacecraft=crab / "ft2.fits.gz", quiet=True)
        for path in (off_pulse, off_pulse.with_name("unstated.fits"))
    )
    np.testing.assert_allclose(cut["mean_flux"], unstated["mean_flux"] / 0.32, rtol=1e-3)
    np.testing.assert_allclose(cut["exposure_share"], unstated["exposure_share"], rtol=1e-3)


def test_our_own_map_is_scaled_once_whatever_phases_it_was_made_for(crab, off_pulse, tmp_path):
    whole, options = crab / "ft1.fits.gz", {"spacecraft": crab / "ft2.fits.gz", "nside": 16, "quiet": True}
    full = fermifast.exposure(whole, **options)
    cut = fermifast.exposure(off_pulse, output=tmp_path / "cut.fits", **options)
    np.testing.assert_allclose(cut["exposure"], 0.32 * full["exposure"], rtol=1e-6)
    for photons in (off_pulse, whole):
        wanted = flux(photons, exposure=full)
        assert flux(photons, exposure=tmp_path / "cut.fits") == pytest.approx(wanted, rel=1e-3)
    fits.setval(tmp_path / "cut.fits", "PHASEFRA", value=0)
    with pytest.raises(InputError, match=r"cut\.fits: PHASEFRA"):
        flux(off_pulse, exposure=tmp_path / "cut.fits")


def test_a_phase_cut_that_gtexpcube2_copied_is_not_taken_as_applied(crab, off_pulse, tmp_path):
    with fits.open(crab / "exposure.fits.gz") as hdus:
        state_cut(hdus[0].header, "PULSE_PHASE", "0.68:1")
        hdus.writeto(tmp_path / "map.fits")
    table = fermifast.probe(off_pulse, CRAB, exposure=tmp_path / "map.fits", quiet=True)
    assert table["flux"][0] == pytest.approx(flux(off_pulse, exposure=crab / "exposure.fits.gz"))
    assert len(notices(table, "scaling it by 0.32")) == 1


@pytest.mark.parametrize("kind", ["ltcube", "exposure"])
def test_barycentred_photons_take_the_exposure_of_their_whole_time(crab, kind, tmp_path):
    given, path = {kind: crab / FILES[kind]}, tmp_path / "moved.fits"
    with fits.open(crab / "ft1.fits.gz") as hdus:
        for table, name in (("EVENTS", "TIME"), ("GTI", "START"), ("GTI", "STOP")):
            hdus[table].data[name] += 490
        hdus[1].header.update(TIMEREF="SOLARSYSTEM", TIMESYS="TDB")
        hdus.writeto(path)
        middle = hdus[1].data["TIME"].mean()
    table = fermifast.probe(path, CRAB, quiet=True, **given)
    assert table["flux"][0] == pytest.approx(flux(crab / "ft1.fits.gz", **given), rel=0.01)
    assert not notices(table, "not shared")
    with pytest.raises(InputError, match="s of good time"):
        flux(path, tmax=middle, **given)


def test_a_map_that_states_no_zenith_cut_gets_one_notice(crab, cli, tmp_path):
    options = ["--exposure", crab / "exposure.fits.gz", "-o", tmp_path / "out.fits"]
    status, _, said = cli("detect", crab / "ft1.fits.gz", *options)
    assert status == 0 and said.count("no zenith cut is stated") == 1
    table = Table.read(tmp_path / "out.fits")
    row = table[np.hypot(table["ra"] - CRAB[0], table["dec"] - CRAB[1]).argmin()]
    assert row["flux"] == pytest.approx(flux(crab / "ft1.fits.gz", spacecraft=crab / "ft2.fits.gz"), rel=0.05)


def test_only_maps_that_may_lack_a_tight_zenith_cut_are_mentioned(data, crab):
    def count(photons, place, **given):
        return len(notices(fermifast.probe(photons, place, quiet=True, **given), "no zenith cut is stated"))

    photons, nova = crab / "ft1.fits.gz", data / "photons" / "nova-her"
    for kind, wanted in (("spacecraft", 0), ("ltcube", 1)):
        made = fermifast.exposure(photons, nside=8, quiet=True, **{kind: crab / FILES[kind]})
        assert count(photons, CRAB, exposure=made) == wanted
    maps = [nova / f"exposure-psf{k}.fits.gz" for k in (0, 3)]
    for zmax, wanted in ((100, 1), (105, 0)):
        cuts = {"evtype": 36, "emin": "1GeV", "zmax": zmax, "gti": maps[0]}
        assert count(nova / "PH00.fits", BURST, exposure=maps, **cuts) == wanted
