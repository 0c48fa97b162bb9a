import numpy as np
import pytest
from astropy.io import fits

# A 30 s row of the nova's spacecraft file starts here, with the burst's place 53° off axis.
ROW = 645081702.6


@pytest.fixture
def nova_with_burst(data, cli, tmp_path):
    """Adds a constant burst to the nova's field. Gives the file, the photons added and their span."""

    def make(photons, start, stop):
        source, span = tmp_path / "source.csv", (ROW + start, ROW + stop)
        source.write_text(f"ra,dec,n_photons,index\n282,22,{photons},2.1\n")
        options = ["--glow", "none", "--emin", 100, "--emax", "100GeV", "--region", "circle(282,22,14)"]
        assert (
            cli("simulate", "--sources", source, *options, "--seed", 1, "-o", tmp_path / "new.fits")[0] == 0
        )
        new = fits.getdata(tmp_path / "new.fits", "EVENTS")
        with fits.open(data / "photons" / "nova-her" / "PH00.fits") as hdus:
            hdus[1].data = hdus[1].data[np.r_[np.zeros(len(new), int), np.arange(len(hdus[1].data))]]
            added = {
                name: new[name] for name in ("RA", "DEC", "ENERGY", "THETA", "CONVERSION_TYPE", "EVENT_TYPE")
            }
            added |= {"ZENITH_ANGLE": 10, "EVENT_ID": 10**9 + np.arange(len(new))}
            added["TIME"] = np.linspace(span[0] + 0.01, span[1] - 0.01, len(new))
            np.random.default_rng(1).shuffle(added["TIME"])
            for name, values in added.items():
                hdus[1].data[name][: len(new)] = values
            hdus.writeto(tmp_path / "burst.fits")
        return tmp_path / "burst.fits", len(new), span

    return make
