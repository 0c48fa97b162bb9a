import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from fermifast import InputError
from fermifast.io import saved_index
from fermifast.io.saved_index import MAGIC, PREAMBLE, is_saved_index, open_saved, write_saved
from fermifast.photons.dataset import Selection
from fermifast.photons.reading import read_photons
from fermifast.sky.region import parse_region

pytestmark = pytest.mark.filterwarnings("error")
# Written by `write(path, 8)` when the format was new. Never write it again.
FORMAT_1 = Path(__file__).with_name("format-1.saved")


def contents(n):
    ramp = np.linspace(0, 1, n)
    columns = {
        "ra": 10 + ramp,
        "dec": 20 - ramp,
        "energy": 100 + 900 * ramp,
        "theta": 60 * ramp,
        "zenith": 80 * ramp,
    }
    columns = {name: values.astype("f4") for name, values in columns.items()}
    columns |= {"time": 3e8 + 100 * ramp, "identity": np.arange(n, dtype="u8") + (7 << 32)}
    columns |= {"event_type": np.full(n, 5, "u2"), "event_class": np.full(n, 128, "u4")}
    cache = {
        "xyz": np.arange(3.0 * n).reshape(3, n),
        "nodes": np.arange(4, dtype="i4"),
        "none": np.empty((0, 2)),
    }
    return columns, cache


def write(path, n, overwrite=False):
    gti, cone = np.array([[3e8, 3e8 + 100]]), parse_region("circle(10,20,5)")
    selection = Selection("P8R3", "SOURCE", 3, 100.0, 2000.0, 90.0, gti, cone, True, ("a.fits",))
    write_saved(path, selection, *contents(n), {"containment": np.float64(0.95)}, overwrite)
    return path


def with_header(content, change, version=1):
    """The file with another header, and checksums that fit it."""
    offset = PREAMBLE.unpack(content[: PREAMBLE.size])[3]
    header = json.loads(content[offset:])
    change(header)
    text = json.dumps(header).encode()
    preamble = PREAMBLE.pack(MAGIC, version, zlib.crc32(text), offset, len(text))
    return preamble + zlib.crc32(preamble).to_bytes(4, "little") + content[PREAMBLE.size + 4 : offset] + text


@pytest.mark.parametrize("n", [8, 20000])
def test_what_was_saved_comes_back_and_format_1_still_opens(tmp_path, n):
    path = FORMAT_1 if n == 8 else write(tmp_path / "a.ffi", n)
    saved = open_saved(path)
    saved.verify()
    for found, expected in zip((saved.columns, saved.cache), contents(n), strict=True):
        assert found.keys() == expected.keys()
        for name, array in found.items():
            np.testing.assert_array_equal(array, expected[name], strict=True)
            assert array.flags.aligned and not array.flags.writeable
    selection = saved.selection
    assert (selection.emax, selection.files, str(selection.coverage)) == (
        2000,
        ("a.fits",),
        "circle(10,20,5)",
    )
    assert saved.cache_key == {"containment": 0.95} and selection.gti.tolist() == [[3e8, 3e8 + 100]]
    assert is_saved_index(path) and not any(map(is_saved_index, (__file__, tmp_path, {}, "\0")))
    assert len(read_photons(path, emin=550)) == n // 2


def test_only_the_blocks_asked_for_are_checked(tmp_path):
    path = write(tmp_path / "a.ffi", 50000)
    content = bytearray(path.read_bytes())
    content[content.index(np.float64(2 * 50000 + 30000).tobytes() + np.float64(130001).tobytes())] ^= 1
    path.write_bytes(content)
    saved = open_saved(path)
    saved.verify(rows=[(0, 10000), (45000, 50000), (30000, 30000)])
    saved.verify(["ra", "nodes"])
    saved.verify(rows=np.empty((0, 2)))
    for rows in ([(5, 6), (30000, 30001)], None):
        with pytest.raises(InputError, match="damaged: the array 'xyz'"):
            saved.verify(rows=rows)


def test_truncated_and_newer_files(tmp_path):
    content, path = FORMAT_1.read_bytes(), tmp_path / "a.ffi"
    for size in (0, 5, 20, 100, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="truncated"):
            read_photons(path)
    path.write_bytes(with_header(content, dict.clear, version=3))
    with pytest.raises(InputError, match="index has the newer format 3"):
        open_saved(path)


def test_no_damaged_byte_changes_what_is_read(tmp_path):
    content, path, refused = FORMAT_1.read_bytes(), tmp_path / "a.ffi", 0
    sound = open_saved(FORMAT_1)
    for at in [*range(40), *range(40, len(content), 7)]:
        path.unlink(missing_ok=True)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        try:
            saved = open_saved(path)
            saved.verify()
        except InputError:
            refused += 1
        else:
            assert repr(saved.selection) == repr(sound.selection)
            assert repr((saved.columns, saved.cache)) == repr((sound.columns, sound.cache))
    assert refused > 200


def test_a_wrong_header_with_right_checksums_is_read_or_refused(tmp_path):
    rng, path, refused = np.random.default_rng(0), tmp_path / "a.ffi", 0
    odd = [None, -1, 0, 64, 2**70, 1e308, float("nan"), "", "x", "<f8", "|O", [], [2**62, 4], [[1]], {}, True]

    def change(node):
        key = list(node)[rng.integers(len(node))]
        if isinstance(node[key], dict) and rng.random() < 0.9:
            change(node[key])
        elif rng.random() < 0.1:
            del node[key]
        else:
            node[key] = odd[rng.integers(len(odd))]

    for _ in range(300):
        path.unlink(missing_ok=True)
        path.write_bytes(with_header(FORMAT_1.read_bytes(), change))
        try:
            open_saved(path).verify()
            assert len(read_photons(path)) <= 8
        except InputError:
            refused += 1
    assert refused > 150


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = write(tmp_path / "a.ffi", 8)
    old = open_saved(path)
    with pytest.raises(InputError, match="already exists"):
        write(path, 9)
    write(path, 9, overwrite=True)
    old.verify()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(saved_index, "_write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(path, 10, overwrite=True)
    assert len(open_saved(path)) == 9 and list(tmp_path.iterdir()) == [path]
