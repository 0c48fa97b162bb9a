import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fermifast
from fermifast import InputError
from fermifast.response import livetime

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
CRAB = (83.633, 22.015)


def ratios(ours, theirs):
    """Our map over gtexpcube2's, at three energies, in each of its pixels.

    gtexpcube2 gives a pixel the livetime of the nearest pixel of its cube, 0.9° wide, so ours is read there.
    """
    with fits.open(ours) as mine, fits.open(theirs) as other:
        cube, energies = other[0].data, other["ENERGIES"].data.field(0)
        sky = WCS(other[0].header).celestial.pixel_to_world(*np.indices(cube.shape[1:])[::-1]).icrs
        pixels = healpy.ang2pix(64, sky.ra.deg, sky.dec.deg, lonlat=True).ravel()
        glon, glat = healpy.Rotator(coord="CG")(*healpy.pix2ang(64, pixels, lonlat=True), lonlat=True)
        found = []
        for plane in (0, len(cube) // 2, len(cube) - 1):
            (column,) = np.flatnonzero(
                np.isclose(mine["ENERGIES"].data["Energy"], energies[plane], rtol=1e-3)
            )
            values = healpy.get_interp_val(mine[1].data.field(column), glon, glat, lonlat=True)
            found.append(values / cube[plane].ravel())
    return np.array(found)


@pytest.mark.parametrize(
    ("field", "photons", "option", "history", "theirs"),
    [
        ("nova-her", "ft1-psf0.fits", "--spacecraft", "SC00.fits.gz", "exposure-psf0.fits.gz"),
        ("nova-her", "ft1-psf3.fits", "--spacecraft", "SC00.fits.gz", "exposure-psf3.fits.gz"),
        ("crab-pass8", "ft1.fits.gz", "--spacecraft", "ft2.fits.gz", "exposure.fits.gz"),
        ("crab-pass8", "ft1.fits.gz", "--ltcube", "ltcube.fits.gz", "exposure.fits.gz"),
    ],
)
def test_agreement_with_gtexpcube2(data, cli, tmp_path, field, photons, option, history, theirs):
    folder, output = data / "photons" / field, tmp_path / "exposure.fits"
    options = [option, folder / history, "--caldb", data / "caldb", "-o", output]
    assert cli("exposure", folder / photons, *options)[0] == 0
    errors = abs(ratios(output, folder / theirs) - 1)
    # A few pixels lie on the border of two of the cube's, and took the other.
    assert (errors < 0.04).mean() > 0.999
    assert np.median(errors) < 0.01


def test_every_kind_of_exposure_gives_the_same_flux(data):
    folder = data / "photons" / "crab-pass8"
    index = fermifast.Index(folder / "ft1.fits.gz", psf_types="psf", quiet=True)
    given = [
        {"spacecraft": folder / "ft2.fits.gz"},
        {"ltcube": folder / "ltcube.fits.gz"},
        {"exposure": folder / "exposure.fits.gz"},
        {"exposure": fermifast.exposure(index, ltcube=folder / "ltcube.fits.gz", quiet=True)},
    ]
    fluxes = [fermifast.probe(index, CRAB, quiet=True, **one)["flux"][0] for one in given]
    np.testing.assert_allclose(fluxes, fluxes[0], rtol=0.03)
    assert fluxes[0] == pytest.approx(1.2e-6, rel=0.2)  # 3FGL's pulsar and nebula, above 200 MeV


def test_exposure_of_other_photons_is_refused(data):
    nova, crab = data / "photons" / "nova-her", data / "photons" / "crab-pass8"
    for photons, given, cause in (
        (crab / "ft1.fits.gz", {"spacecraft": nova / "SC00.fits.gz"}, "leaves no good time"),
        (nova / "ft1-psf0.fits", {"ltcube": crab / "ltcube.fits.gz"}, "of good time from 2008"),
        (nova / "ft1-psf0.fits", {"exposure": nova / "exposure-psf3.fits.gz"}, "is for PSF3 only"),
        (crab / "ft1.fits.gz", {"exposure": crab / "ltcube.fits.gz"}, "goes with `ltcube`"),
    ):
        with pytest.raises(InputError, match=cause):
            fermifast.detect(photons, quiet=True, **given)


def test_merging_the_rows_of_a_long_history_changes_little(data, monkeypatch):
    folder = data / "photons" / "nova-her"

    def values():
        options = {"spacecraft": folder / "SC00.fits.gz", "nside": 8, "emin": "1GeV", "emax": "2GeV"}
        return fermifast.exposure(folder / "PH00.fits", quiet=True, **options)["exposure"][:, 0]

    exact = values()
    monkeypatch.setattr(livetime, "MERGE_ABOVE_ROWS", 1000)
    assert 0 < abs(values() - exact).max() < 0.03 * exact.max()
