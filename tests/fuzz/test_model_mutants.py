"""Mutants of saved models, XML models and templates. What is read must also print and export."""

import hashlib
import json
import struct
from dataclasses import replace

import numpy as np
import pytest
from fuzzing import OBJECTS, WORDS, mutate_fits, mutate_text, survive

from fermifast import Background, Shape, SkyModel, Source, Spectrum
from fermifast.model.images import Image, as_hdu

pytestmark = pytest.mark.filterwarnings("error")
FUNCTIONS = [
    "PowerLaw2",
    "PLSuperExpCutoff",
    "PLSuperExpCutoff2",
    "PLSuperExpCutoff3",
    "ExpCutoff",
    "BrokenPowerLaw",
]
FUNCTIONS += ["BrokenPowerLaw2", "SmoothBrokenPowerLaw", "BPLExpCutoff", "BandFunction", "FileFunction"]
PARAMETERS = dict.fromkeys(["Prefactor", "Integral", "norm", "Normalization"], 1e-11)
PARAMETERS |= dict.fromkeys(["Scale", "Cutoff", "BreakValue", "UpperLimit", "P1", "Eabs", "Ep"], 2000)
PARAMETERS |= dict.fromkeys(["Index", "Index1", "IndexS", "alpha"], -1.5) | {"Ebreak": 10, "LowerLimit": 100}
PARAMETERS |= dict.fromkeys(["Index2", "Expfactor", "Expfactor2", "Beta", "P2"], 0.1) | {"P3": 0}


@pytest.fixture
def model(tmp_path):
    as_hdu(Image(np.full((3, 3), 1 / 9), 0.1), 10.0, 20.0).writeto(tmp_path / "map.fits")
    source = Source(
        "a", 10.0, 20.0, Spectrum.cutoff(1e-12, 2, 0.1), Shape("disk", 0.2), ("b",), fixed={"norm"}
    )
    mapped = replace(source, name="c", shape=Shape("template", 0.2, tmp_path / "map.fits"))
    return SkyModel(
        [source, mapped], Background("gll.fits", ("iso.txt",), {"map": np.ones((2, 2))}), {"a": 1}
    )


def use(path):
    model = SkyModel.read(path)
    str(model.within("circle(10,20,5)"))
    model.to_xml(path.with_name("out.xml"), overwrite=True)
    model.save(path.with_name("out.sky"), overwrite=True)


def places(node):
    for key in range(len(node)) if isinstance(node, list) else node if isinstance(node, dict) else ():
        yield node, key
        yield from places(node[key])


def test_saved_models_with_a_right_checksum(model, tmp_path):
    path = tmp_path / "mutant.sky"
    model.save(path)
    content = path.read_bytes()
    end = 32 + struct.unpack_from("<Q", content, 24)[0]

    def attempt(rng):
        text, arrays, choice = content[32:end].decode(), bytearray(content[end:-32]), rng.random()
        if choice < 0.6:
            node, key = rng.choice(list(places(tree := json.loads(text))))
            node[key] = rng.choice(OBJECTS + WORDS)
            text = json.dumps(tree)
        elif choice < 0.85:
            text = mutate_text(rng, text)
        else:
            at = rng.randrange(len(arrays))
            arrays[at : at + rng.choice([4, 9999])] = rng.choice([b"\xff" * 4, rng.randbytes(4)])
        body = content[:24] + struct.pack("<Q", len(text.encode())) + text.encode() + arrays
        path.write_bytes(body + hashlib.sha256(body).digest())
        use(path)

    survive(200, attempt)


def test_xml_models(model, tmp_path):
    path = tmp_path / "mutant.xml"
    model.to_xml(path)
    text = path.read_text()
    (tmp_path / "spectrum.txt").write_text("50 1e-3\n1e5 1e-9\n")

    def attempt(rng):
        mutant = text
        if rng.random() < 0.5:
            values = PARAMETERS | {rng.choice(list(PARAMETERS)): rng.choice(WORDS[2:12])}
            lines = "".join(f'<parameter name="{name}" value="{value}"/>' for name, value in values.items())
            spectrum = f'<spectrum type="{rng.choice(FUNCTIONS)}" file="spectrum.txt">{lines}</spectrum>'
            mutant = text.replace("<spectrum", f"{spectrum}<spectrum", 1)
        else:
            parts = text.split('"')
            at = rng.randrange(1, len(parts), 2)
            parts[at] = rng.choice([*WORDS, "x" * 5000, mutate_text(rng, parts[at])])
            mutant = '"'.join(parts) if rng.random() < 0.7 else mutate_text(rng, text)
        path.write_text(mutant, encoding=rng.choice(["utf-8", "utf-8", "utf-16"]))
        use(path)

    survive(120, attempt)


def test_templates(model, tmp_path):
    path = tmp_path / "map.fits"
    content = path.read_bytes()

    def attempt(rng):
        mutant = path.with_name(f"{rng.random()}.fits")
        mutant.write_bytes(mutate_fits(rng, content))
        values, pixel = Shape("template", 0.2, mutant).image(10, 20)
        assert len(values) <= 257 and pixel > 0 and values.sum() == pytest.approx(1, abs=1e-4)

    survive(80, attempt)
