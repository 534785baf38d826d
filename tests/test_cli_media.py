"""What a picture or a sound says about its values is honoured by `gapjax restore`, or refused.

A stand-in for the solver returns Aᴴy: what is known, with zeros for what is missing.
"""

import struct
import zipfile
import zlib
from pathlib import Path

import imagecodecs
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.signal
import tifffile
from PIL import Image

pytestmark = pytest.mark.usefixtures("plain")

RNG = np.random.default_rng(0)
GREY = RNG.integers(1, 256, (6, 8), np.uint8)
STACK = RNG.integers(1, 256, (12, 12, 5), np.uint8)
LABELS = RNG.integers(0, 4, GREY.shape, np.uint8)
KNOWN = LABELS > 0
KERNEL = np.array([[4, 2, 1], [1, 1, 0], [0, 1, 0]]) / 10


@pytest.fixture
def restored(run):
    def restored(line, output="out.npy"):
        done = run(f"restore {line} -o {output}")
        assert done.code == 0, done.err
        return np.load(output) if output.endswith(".npy") else pages(output).squeeze()

    return restored


def pages(path):
    """As Pillow reads them, which has no part in writing a TIFF."""
    with Image.open(path) as image:
        return np.array([image.seek(i) or np.array(image) for i in range(image.n_frames)])


def retag(path, **tags):
    with tifffile.TiffFile(path, mode="r+b") as file:
        for name, value in tags.items():
            file.pages[0].tags[name].overwrite(value)


def packed(levels, bits):
    each = np.unpackbits(levels.astype(">u2")[..., None].view(np.uint8), axis=-1)[..., -bits:]
    return np.packbits(each.reshape(len(levels), -1), axis=1)


def adjoint(y, kernel):
    kernel = kernel.reshape(kernel.shape + (1,) * (y.ndim - kernel.ndim))
    return scipy.signal.correlate(y.astype(float), kernel, "same")


def test_a_flat_kernel_or_mask_is_for_each_slice(run, restored):
    scipy.io.savemat("in.mat", {"stack": STACK})
    np.save("last.npy", STACK)
    np.save("first.npy", np.moveaxis(STACK, 2, 0))
    np.save("kernel.npy", KERNEL)
    np.save("mask.npy", STACK[..., 0] > 99)
    expected = adjoint(STACK, KERNEL)
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.write("in.mat")
    for line in ("in.mat", "in.zip", "last.npy --slice-axis 2"):
        np.testing.assert_allclose(restored(f"{line} --blur kernel.npy"), expected, atol=1e-3)
    found = restored("first.npy --blur kernel.npy")
    np.testing.assert_allclose(np.moveaxis(found, 0, 2), expected, atol=1e-3)
    assert "--slice-axis" in run("restore last.npy --blur kernel.npy -o out.npy").err
    assert np.array_equal(restored("last.npy --mask mask.npy"), STACK * (STACK[..., :1] > 99))
    assert np.array_equal(restored("in.mat", "out.tif"), np.moveaxis(STACK, 2, 0))
    np.save("one.npy", STACK * (np.arange(5) == 2))
    assert abs(restored("one.npy --blur 1 --slice-axis 2")[..., [0, 1, 3, 4]]).max() < 1e-3


def test_each_channel_has_its_own_impulse_response(run, restored):
    sound, response = RNG.uniform(-0.5, 0.5, (2, 41, 2)).astype(np.float32)
    for name, samples in [("in", sound), ("mono", sound[:, 0]), ("room", response[:5])]:
        scipy.io.wavfile.write(f"{name}.wav", 8000, samples)
    np.savetxt("room.csv", response[:5], delimiter=",")
    expected = np.transpose([adjoint(sound[:, j], response[:5, j]) for j in (0, 1)])
    for room in ("room.wav", "room.csv"):
        np.testing.assert_allclose(restored(f"in.wav --blur {room}"), expected, atol=1e-5)
    assert "has 1 channel" in run("restore mono.wav --blur room.wav -o out.npy").err


def test_a_matlab_array_has_its_class_and_not_the_type_that_stores_it(restored):
    scipy.io.savemat("logical.mat", {"picture": KNOWN})
    scipy.io.savemat("double.mat", {"picture": KNOWN.astype(np.uint8)})
    data = bytearray(Path("double.mat").read_bytes())
    data[144] = 6  # the class
    Path("double.mat").write_bytes(data)
    for name in ("double.mat", "logical.mat"):
        assert np.array_equal(restored(name, "out.png"), 65535 * KNOWN.astype(int))
    scipy.io.savemat("complex.mat", {"k": GREY * (1 + 2j)})
    assert np.array_equal(restored("complex.mat"), GREY * (1 + 2j))


def test_an_inverting_table_of_imagej_changes_only_the_look(restored):
    tifffile.imwrite("in.tif", GREY, imagej=True, photometric="miniswhite")
    tifffile.imwrite("mask.tif", np.uint8(255) * KNOWN, imagej=True, photometric="miniswhite")
    assert np.array_equal(restored("in.tif --mask mask.tif"), GREY * KNOWN)
    assert np.array_equal(restored("in.tif", "out.tif"), pages("in.tif")[0])


@pytest.mark.parametrize(("dtype", "ome"), [("u2", True), ("u2", False), ("u1", True)])
def test_a_lookup_table_over_measurements_keeps_their_levels(restored, dtype, ome):
    levels = RNG.integers(0, 1100, GREY.shape).astype(dtype)
    ramp = np.linspace(0, 65535, np.iinfo(dtype).max + 1).astype("u2")
    tifffile.imwrite("in.tif", levels, colormap=np.stack([0 * ramp, ramp, 0 * ramp]), ome=ome)
    assert np.array_equal(restored("in.tif", "out.tif"), levels)


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg"])
def test_a_resolution_turns_with_its_picture_and_is_never_invented(run, suffix):
    def dpi(line, output):
        assert run(f"restore {line} -o {output}").code == 0
        with Image.open(output) as image:
            return [round(float(value)) for value in image.info.get("dpi", [])]

    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(GREY).save(f"in.{suffix}", exif=exif, dpi=(100, 300))
    Image.fromarray(GREY).save(f"bare.{suffix}", exif=exif)
    for output in ("out.tif", "out.png"):
        assert dpi(f"in.{suffix}", output) == [300, 100]
        assert dpi(f"in.{suffix} --transpose", output) == [100, 300]
        assert dpi(f"bare.{suffix}", output) == []


def test_the_units_of_imagej_are_kept(run):
    units = {"unit": "um", "finterval": 20, "tunit": "ms"}
    frames, tags = np.stack([GREY] * 5), units | {"axes": "TYX"}
    tifffile.imwrite("in.tif", frames, imagej=True, resolution=(4, 5), metadata=tags)
    assert run("restore in.tif -o out.tif").code == 0
    with tifffile.TiffFile("out.tif") as file:
        assert units.items() <= file.imagej_metadata.items() and file.pages[0].resolution == (4, 5)


def test_a_tiff_of_12_bits_keeps_its_brightness(restored):
    levels = RNG.integers(0, 4096, GREY.shape)
    tifffile.imwrite("in.tif", packed(levels, 12), metadata=None)
    retag("in.tif", ImageWidth=8, BitsPerSample=12)
    assert np.array_equal(restored("in.tif"), levels)
    for name in ("out.png", "out.tif"):
        np.testing.assert_allclose(restored("in.tif", name) / 65535, levels / 4095, atol=1e-5)


def test_the_calibration_of_a_tiff(run, restored):
    tifffile.imwrite("in.tif", GREY, imagej=True, metadata={"cf": 0, "c0": -300, "c1": 2})
    assert np.array_equal(restored("in.tif", "out.tif"), 2.0 * GREY - 300)
    tifffile.imwrite("in.tif", GREY, imagej=True, metadata={"cf": 4, "c0": 1, "c1": 2})
    assert "calibration" in run("restore in.tif -o out.npy").err
    items = '<Item sample="1" role="scale">0.5</Item><Item sample="0" role="offset">7</Item>'
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]
    tifffile.imwrite(
        "in.tif", STACK[..., :2], planarconfig="contig", extrasamples=[0], extratags=tags
    )
    assert np.array_equal(restored("in.tif"), STACK[..., :2] * [1, 0.5] + [7, 0])


@pytest.mark.parametrize(("dtype", "fill"), [("i2", "-9999"), ("f4", "-3.4028234663852886e+38")])
def test_the_no_data_of_gdal_is_missing(restored, dtype, fill):
    values = np.where(KNOWN, GREY, np.float64(fill)).astype(dtype)
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, fill)])
    assert np.array_equal(restored("in.tif", "out.tif"), GREY * KNOWN)
    assert tifffile.imread("out.tif").dtype == dtype
    tifffile.imwrite("mask.tif", LABELS, extratags=[(42113, "s", 0, "0")])
    np.save("in.npy", GREY)
    assert np.array_equal(restored("in.npy --mask mask.tif"), GREY * KNOWN)


@pytest.mark.parametrize("layout", ["contig", "separate"])
@pytest.mark.parametrize(("model", "extra"), [("rgb", [2]), ("rgb", [2, 0]), ("minisblack", [2])])
def test_alpha_is_found_among_the_samples_of_a_tiff(restored, layout, model, extra):
    place, axis = 3 if model == "rgb" else 1, 2 if layout == "contig" else 0
    colours = np.stack([GREY // (j + 1) for j in range(place + len(extra) - 1)], axis)
    samples = np.insert(colours, place, 255 * KNOWN, axis)
    tifffile.imwrite("in.tif", samples, photometric=model, planarconfig=layout, extrasamples=extra)
    assert np.array_equal(restored("in.tif"), (colours * np.expand_dims(KNOWN, axis)).squeeze())


@pytest.mark.parametrize("bits", [2, 4, 8, 16])
def test_a_transparent_grey_of_a_png_is_missing(restored, bits):
    rows = np.insert(packed(LABELS, bits), 0, 0, axis=1)
    header = b"IHDR" + struct.pack(">IIB4x", 8, 6, bits)
    chunks = [header, b"tRNS\0\2", b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    step = max(255 // (2**bits - 1), 1)
    assert np.array_equal(restored("in.png"), step * LABELS * (LABELS != 2))


MASKS = {
    "labels.png": lambda name: Image.fromarray(LABELS).save(name),
    "wide.png": lambda name: Image.fromarray(np.uint8([0, 1, 2, 255])[LABELS]).save(name),
    "labels.tif": lambda name: tifffile.imwrite(name, LABELS.astype(np.float32)),
    "labels.npy": lambda name: np.save(name, LABELS),
    "shades.png": lambda name: Image.fromarray(np.uint8(10 + 230 * KNOWN)).save(name),
    "viridis.png": lambda name: matplotlib.image.imsave(name, KNOWN),
    "viridis.tiff": lambda name: matplotlib.image.imsave(name, KNOWN),
    "coloured.png": lambda name: matplotlib.image.imsave(name, LABELS),
    "grey.png": lambda name: matplotlib.image.imsave(name, LABELS, cmap="gray"),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_is_set_wherever_it_is_not_zero(restored, name):
    np.save("in.npy", GREY)
    MASKS[name](name)
    assert np.array_equal(restored(f"in.npy --mask {name}"), GREY * KNOWN)
    assert np.array_equal(restored(f"in.npy --missing {name}"), GREY * ~KNOWN)


@pytest.mark.parametrize("colours", ["coolwarm", "jet"])  # the ends of jet are equally bright
def test_a_mask_in_unknown_colours_is_refused(run, colours):
    np.save("in.npy", GREY)
    matplotlib.image.imsave("mask.png", KNOWN, cmap=colours)
    assert "none is black" in run("restore in.npy --mask mask.png -o out.npy").err


@pytest.mark.parametrize("channels", [2, 3, 4, 5])
@pytest.mark.parametrize(
    "name", ["in.tif", "last.npy --channel-axis 2", "first.npy --channel-axis 0"]
)
def test_channels_are_written_as_the_samples_of_one_page(run, name, channels):
    """The libtiff in imagecodecs, which reads them back, shares no code with tifffile."""
    values = STACK[..., :channels]
    extra = [0] * (channels - 1)
    tifffile.imwrite(
        "in.tif", values, photometric="minisblack", planarconfig="contig", extrasamples=extra
    )
    np.save("last.npy", values)
    np.save("first.npy", np.moveaxis(values, 2, 0))
    assert run(f"restore {name} -o out.tif").code == 0
    assert np.array_equal(imagecodecs.tiff_decode(Path("out.tif").read_bytes(), None), values)
