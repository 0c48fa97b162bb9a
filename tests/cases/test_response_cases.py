"""Photons of another class with no CALDB, and isotropic files that are meant for other photons."""

import shutil

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError
from fermifast.photons.dataset import Selection
from fermifast.response.diffuse import fold_diffuse
from fermifast.response.loading import load_response
from fermifast.runtime import running
from fermifast.sky.region import ALL_SKY

WHOLE, FRONT, BACK = (f"iso_P8R3_SOURCE_V3{kind}_v1.txt" for kind in ("", "_FRONT", "_BACK"))
BY_PSF = [f"iso_P8R3_SOURCE_V3_PSF{number}_v1.txt" for number in range(4)]


def test_another_class_has_the_caldbs_flux(data):
    folder, crab = data / "photons" / "crab-pass8", Table({"ra": [83.633], "dec": [22.015]})
    options = {"positions": crab, "spacecraft": folder / "ft2.fits.gz", "evclass": 1024, "quiet": True}
    built_in, tabulated = (
        fermifast.probe(folder / "ft1.fits.gz", caldb=caldb, **options) for caldb in (None, data / "caldb")
    )
    assert (built_in.meta["IRF"], built_in.meta["CALDB"]) == ("P8R3_ULTRACLEANVETO_V3", "built-in")
    assert built_in["flux"][0] == pytest.approx(tabulated["flux"][0], rel=0.05)
    assert built_in["flux"][0] == pytest.approx(1.36e-6, rel=0.1)


def test_detect_notices_an_isotropic_file_of_one_type(data):
    def notices(isotropic):
        found = fermifast.detect(
            sorted((data / "photons" / "crab-3yr").glob("ft1-*")),
            diffuse=data / "diffuse" / "gll_iem_v07-crab.fits.gz",
            isotropic=isotropic,
            emin="30GeV",
            quiet=True,
        )
        return "\n".join(found.meta.get("NOTICES", ()))

    front, back = data / "diffuse" / FRONT, data / "diffuse" / BACK
    assert f"{FRONT}: is for FRONT, but the photons are FRONT+BACK" in notices(front)
    assert "iso_" not in notices([front, back])


def test_slices_repeat_the_notice_of_their_searches(data, cli, tmp_path):
    diffuse, output = data / "diffuse", tmp_path / "slices.fits"
    options = ["--diffuse", diffuse / "gll_iem_v07-crab.fits.gz", "--isotropic", diffuse / FRONT]
    options += ["--window", "12h", "--emin", "3GeV", "-o", output]
    status, _, said = cli("slices", data / "photons/crab-pass8/ft1.fits.gz", *options)
    assert status == 0 and said.count("is for FRONT, but") == 1
    assert str(Table.read(output).meta["NOTICES"]).count("is for FRONT, but") == 1


@pytest.fixture
def fold(data, tmp_path):
    """The isotropic photons in three bands, and the notices. A name with no real file gets the whole one."""

    def run(names, types=3, psf_types="fb", release="P8R3", kind="SOURCE"):
        for name in names:
            real = data / "diffuse" / name
            if not (tmp_path / name).exists():
                shutil.copyfile(real if real.exists() else data / "diffuse" / WHOLE, tmp_path / name)
        selection = Selection(release, kind, types, 100, 1e5, None, None, ALL_SKY, True)
        with running(quiet=True):
            response = load_response(selection, psf_types=psf_types)
        with running(quiet=True) as notices:
            files = [tmp_path / name for name in names]
            model = fold_diffuse(None, files, [0], [0], [100, 1e3, 1e4, 1e5], selection, response)
        return model.ravel(), "\n".join(notices)

    return run


def test_each_type_takes_its_own_file(fold):
    both, front, back = fold([BACK, FRONT])[0], fold([FRONT], types=1)[0], fold([BACK], types=2)[0]
    np.testing.assert_allclose(both, front + back, rtol=1e-6)
    np.testing.assert_array_equal(fold([FRONT, BACK], types=2)[0], back)
    # The LAT team fitted the three files separately.
    np.testing.assert_allclose(both, fold([WHOLE])[0], rtol=0.05)
    assert abs(fold([FRONT])[0] / both - 1).max() > 0.05


def test_front_and_back_files_serve_a_response_of_psf_types(fold):
    np.testing.assert_allclose(fold([FRONT, BACK], psf_types="psf")[0], fold([FRONT, BACK])[0], rtol=0.02)


def test_psf_types_take_their_own_files(fold, data, tmp_path):
    spectrum = np.loadtxt(data / "diffuse" / WHOLE)[:, :2]
    for number, name in enumerate(BY_PSF):
        np.savetxt(tmp_path / name, spectrum * [1, number + 1])
    expected = sum((number + 1) * fold([WHOLE], types=4 << number)[0] for number in range(4))
    np.testing.assert_allclose(fold(BY_PSF[::-1], psf_types="psf")[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "photons", "words"),
    [
        ([WHOLE], {}, None),
        ([FRONT, BACK], {"psf_types": "psf"}, None),
        ([FRONT, BACK], {"types": 1}, None),
        (BY_PSF, {}, None),
        (BY_PSF[2:], {"types": 48}, None),
        (["iso_P8R3_SOURCE_V3_EDISP3_v1.txt"], {"types": 512}, None),
        (["iso_P8R2_SOURCE_V6_v06.txt"], {"release": "P8R2"}, None),
        (["iso_source_v05.txt"], {"release": "P7REP"}, None),
        (["mine.txt"], {"types": 1}, None),
        ([FRONT], {"types": 2}, "is for FRONT, but the photons are BACK"),
        ([WHOLE], {"types": 32}, "is for all event types together, but the photons are PSF3"),
        ([FRONT, BACK], {"types": 32}, "are for FRONT+BACK, but the photons are PSF3"),
        (BY_PSF[1:], {}, "are for PSF1+PSF2+PSF3, but the photons are PSF0+PSF1+PSF2+PSF3"),
        ([WHOLE], {"kind": "CLEAN"}, "is for P8R3_SOURCE_V3, but the photons are P8R3 CLEAN"),
        (["iso_P8R2_SOURCE_V6_v06.txt"], {}, "is for P8R2_SOURCE_V6, but the photons are P8R3 SOURCE"),
        (["iso_clean_v05.txt"], {}, "is for P7REP_CLEAN_V15"),
        (["iso_p7v6source.txt"], {}, "is for P7SOURCE_V6"),
        (["isotropic_iem_v02.txt"], {}, "is for P6_V3_DIFFUSE"),
        (["a.txt", "b.txt"], {"psf_types": "psf"}, "taken in order as FRONT+BACK"),
    ],
)
def test_a_notice_comes_where_the_files_are_for_other_photons(fold, names, photons, words):
    model, notices = fold(names, **photons)
    assert (model > 0).all()
    assert words in notices if words else not notices


@pytest.mark.parametrize("names", [[FRONT, FRONT], [FRONT, WHOLE], [FRONT, BY_PSF[0]], ["a", "b", "c"]])
def test_files_that_cannot_be_given_a_type_each_are_refused(fold, names):
    with pytest.raises(InputError, match="one for each event type"):
        fold(names)
