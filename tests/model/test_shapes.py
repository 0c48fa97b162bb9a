import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from fermifast import InputError, Shape, SkyModel, Source, Spectrum
from fermifast.model.templates import Outline, Template, template_folders
from fermifast.runtime import running

CENTRE = SkyCoord(258.4, -39.8, unit="deg")


def write_map(path, brightness, projection="TAN", frame="icrs", pixel=0.02, side=121):
    """A map around CENTRE of a function of direction."""
    wcs, centre = WCS(naxis=2), CENTRE.transform_to(frame).spherical
    wcs.wcs.ctype = [
        axis + projection for axis in (["RA---", "DEC--"] if frame == "icrs" else ["GLON-", "GLAT-"])
    ]
    wcs.wcs.crval, wcs.wcs.cdelt = [centre.lon.deg, centre.lat.deg], [-pixel, pixel]
    wcs.wcs.crpix = [(side + 1) / 2] * 2
    values = brightness(wcs.pixel_to_world(*np.meshgrid(np.arange(side), np.arange(side))))
    fits.writeto(path, np.asarray(values, np.float32), wcs.to_header())
    return path


def moments(image):
    """The centroid (north, east), the sigmas along the axes, and the major axis's angle east of north."""
    values, pixel = image
    offsets = (np.indices(values.shape).reshape(2, -1) - len(values) // 2) * pixel
    variances, axes = np.linalg.eigh(np.cov(offsets, aweights=values.ravel(), bias=True))
    angle = (np.degrees(np.arctan2(axes[1, 1], axes[0, 1])) + 90) % 180 - 90
    return offsets @ values.ravel(), np.sqrt(variances[::-1]), angle


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("projection", ["TAN", "SIN", "ARC", "CAR", "AIT", "GLS"])
def test_a_spot_keeps_its_place_and_width(projection, frame, tmp_path):
    spot = CENTRE.directional_offset_by(30 * u.deg, 0.5 * u.deg)
    path = write_map(
        tmp_path / "a.fits.gz",
        lambda sky: np.exp(-((sky.separation(spot).deg / 0.1) ** 2) / 2),
        projection,
        frame,
    )
    image = Shape("template", 1, path).image(258.4, -39.8)
    centroid, sigmas, _ = moments(image)
    assert image.values.dtype == np.float32 and image.values.sum() == pytest.approx(1, abs=1e-6)
    assert centroid == pytest.approx([0.5 * np.cos(np.pi / 6), 0.25], abs=1e-3)
    assert sigmas == pytest.approx([0.1, 0.1], rel=0.01)


@pytest.mark.parametrize(("pixel", "side"), [(0.004, 601), (0.2, 13)])
def test_a_flat_map_stays_flat(pixel, side, tmp_path):
    stripes = 1 + (np.arange(side) % 2 if side > 257 else 0) * np.ones((side, side))
    path = write_map(tmp_path / "a.fits", lambda _: stripes, frame="galactic", pixel=pixel, side=side)
    values, width = Shape("template", 1, path).image(258.4, -39.8)
    middle, half = len(values) // 2, int(0.7 / width)
    inner = values[middle - half : middle + half, middle - half : middle + half]
    assert len(values) <= 257
    np.testing.assert_allclose(inner, (width / (pixel * side)) ** 2, rtol=0.02)


def test_an_image_is_trimmed_to_its_flux(tmp_path):
    path = write_map(tmp_path / "a.fits", lambda sky: np.where(sky.separation(CENTRE).deg < 0.3, 1, np.nan))
    values, pixel = Shape("template", 1, path).image(258.4, -39.8)
    assert 0.3 < len(values) * pixel / 2 < 0.34


def test_disks_and_ellipses():
    assert moments(Shape("disk", 0.8).image(0, 90))[1] == pytest.approx([0.4, 0.4], rel=1e-3)
    ellipse = Template("", outline=Outline("disk", 0.6, 0.2, 35))
    with running() as notices:
        _, sigmas, angle = moments(Shape("template", 0.6, ellipse).image(10, 20))
    assert [*sigmas, angle] == pytest.approx([0.3, 0.1, 35], rel=0.01) and not notices


def test_where_templates_are_looked_for(tmp_path, monkeypatch):
    folders = ["cache/catalogs/Templates", "ext/Templates", "beside", "given"]
    for folder in folders:
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "a.fits.gz").touch()
    monkeypatch.setenv("FERMIFAST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LATEXTDIR", str(tmp_path / "ext"))
    catalog = tmp_path / "beside" / "catalog.fits"
    assert Template("a.fits", template_folders(tmp_path / "given", catalog)).path.parent.name == "given"
    for folder in folders[:3]:
        found = Template("a.fits", template_folders(None, catalog)).path
        assert found.parent == tmp_path / folder
        found.unlink()
    with running(quiet=True) as notices:
        shape = Shape("template", 0.8, Template("a.fits", template_folders(None, catalog)))
        assert not notices
        assert moments(shape.image(1, 2))[1] == pytest.approx([0.4, 0.4], rel=1e-3)
    assert "a.fits is not found" in notices[0]
    with pytest.raises(InputError, match="no such folder"):
        template_folders(tmp_path / "absent", None)


@pytest.mark.parametrize(
    ("values", "cause"),
    [(np.zeros((5, 5)), "no positive"), (np.ones((2, 5, 5)), "energy axis"), (None, "J2000")],
)
def test_unusable_templates_are_refused(values, cause, tmp_path):
    path = tmp_path / "a.fits"
    fits.writeto(path, np.ones((5, 5))) if values is None else write_map(path, lambda _: values, side=5)
    with pytest.raises(InputError, match=rf"a\.fits.*{cause}"):
        Shape("template", 1, path).image(258.4, -39.8)


def test_a_saved_template_needs_no_file_and_stays_on_the_sky(tmp_path):
    path = write_map(tmp_path / "a.fits", lambda sky: sky.separation(CENTRE).deg < 0.3)
    source = Source("a", 258.4, -39.9, Spectrum.power_law(1e-12, 2), Shape("template", 0.3, path))
    SkyModel([source]).save(tmp_path / "a.sky")
    expected = source.shape.image(258.4, -39.9)
    path.unlink()
    model = SkyModel.read(tmp_path / "a.sky")
    np.testing.assert_array_equal(model["a"].shape.image(258.4, -39.9).values, expected.values)
    assert moments(model["a"].shape.image(258.4, -39.6))[0] == pytest.approx([-0.2, 0], abs=1e-3)
    model.to_xml(tmp_path / "b.xml")
    again = SkyModel.read(tmp_path / "b.xml")["a"]
    assert again.spectrum.norm / 1e-12 == pytest.approx(1, abs=1e-4)
    offset = moments(again.shape.image(258.5, -39.8))[0]
    assert offset == pytest.approx([0, -0.1 * np.cos(np.radians(39.8))], abs=1e-3)


def test_the_real_templates_lie_where_the_catalogue_says(data, tmp_path):
    path = data / "catalogs" / "4fgl-dr4.fit.gz"
    sources = [source for source in SkyModel.read(path) if source.shape.template]
    assert len(sources) == 22
    with running() as notices:
        for source in sources:
            centroid, sigmas, _ = moments(source.shape.image(source.ra, source.dec))
            assert np.hypot(*centroid) < 0.35 * source.shape.size, source.name
            assert 0.5 < 2 * sigmas[0] / source.shape.size < 2, source.name
    assert not notices


@pytest.mark.parametrize("catalog", ["2fhl", "3fgl", "4fgl-dr4"])
def test_a_stand_in_resembles_the_missing_template(catalog, data, tmp_path):
    real = SkyModel.read(data / "catalogs" / "3fgl.fit.gz")["HESS J1841-055"]
    model = SkyModel.read(data / "catalogs" / f"{catalog}.fit.gz", templates=tmp_path)
    (source,) = (source for source in model if source.shape.template == real.shape.template)
    with running(quiet=True):
        (_, sigmas, angle), (_, true_sigmas, true_angle) = (
            moments(s.shape.image(real.ra, real.dec)) for s in (source, real)
        )
    assert [*sigmas, angle] == pytest.approx([*true_sigmas, true_angle], rel=0.05)
