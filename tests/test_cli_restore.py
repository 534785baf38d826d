"""`gapjax restore`. A stand-in that returns Aᴴy tests the files, and the real one the tasks."""

import struct
import wave
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import pywt
import scipy.io
import scipy.io.wavfile
import scipy.ndimage
import scipy.signal
import skimage.transform
import tifffile
from PIL import Image, ImageOps

import gapjax
from gapjax.cli import main

RNG = np.random.default_rng(0)
GREY = RNG.integers(1, 256, (6, 9), np.uint8)
COLOUR = RNG.integers(1, 256, (6, 9, 3), np.uint8)
DEEP = RNG.integers(1, 2**16, (5, 6, 9, 3), np.uint16)
KNOWN = RNG.random((6, 9)) < 0.6
BLOCKS = np.zeros((20, 20))  # too small for groups of patches, which are slow to compile
BLOCKS[5:12, 7:15], BLOCKS[9:15, 4:9] = 0.8, 0.4


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GAPJAX_CACHE_DIR", "")


def run(line):
    assert main(["restore", *line.split()]) == 0


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image))


def psnr(x, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean(abs(x - truth) ** 2))


@pytest.mark.parametrize(
    "values", [GREY, COLOUR, DEEP[0], DEEP[0, ..., 0]], ids=lambda a: f"{a.shape}"
)
def test_png_keeps_its_depth(plain, values):
    Path("in.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(values)))
    run("in.png -o out.png")
    found = imagecodecs.png_decode(Path("out.png").read_bytes())
    assert found.dtype == values.dtype and np.array_equal(found, values)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_and_masks_are_taken_as_viewers_show_them(plain, suffix, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(COLOUR).save(f"in.{suffix}", exif=exif, dpi=(300, 300))
    Image.fromarray(COLOUR).save("twin.png", exif=exif)
    shown = pixels("in.jpg" if suffix == "jpg" else "twin.png")
    known = KNOWN.reshape(shown.shape[:2])
    Image.fromarray(known).save("mask.png")
    run(f"in.{suffix} --mask mask.png -o out.{'tif' if suffix == 'tif' else 'png'}")
    (path,) = Path().glob("out.*")
    assert np.array_equal(pixels(path), shown * known[..., None])
    with Image.open(path) as image:
        assert np.allclose(np.array(image.info["dpi"], float), 300, atol=0.1)


def test_palettes_are_looked_up_and_transparent_pixels_are_missing(plain):
    indexed = Image.fromarray(COLOUR).quantize(16)
    colours, hole = np.asarray(indexed.convert("RGB")), np.asarray(indexed) == 3
    indexed.save("a.png", transparency=3)
    indexed.save("b.tif", compression="tiff_lzw")
    rgba = np.dstack([colours, 255 * ~hole]).astype(np.uint8)
    Image.fromarray(rgba).save("c.png")
    Image.fromarray(rgba).save("d.tif")
    for name in ("a.png", "b.tif", "c.png", "d.tif"):
        run(f"{name} -o out.png")
        assert np.array_equal(pixels("out.png"), colours * (name == "b.tif" or ~hole[..., None]))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (DEEP[..., 0], {"compression": "lzw", "byteorder": ">"}),
        (DEEP[:3, ..., 0], {"photometric": "minisblack"}),
        (DEEP, {"photometric": "rgb"}),
        (DEEP[:3, ..., 0], {"photometric": "rgb", "planarconfig": "separate"}),
        (DEEP[..., 0].astype(np.int16), {}),
        (DEEP[0, ..., 0] / np.float32(7), {}),
        (DEEP[:4, ..., 0].reshape(2, 2, 6, 9), {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    ],
)
def test_tiff_keeps_its_type_and_layout(plain, values, options):
    tifffile.imwrite("in.tif", values, **options)
    run("in.tif -o out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.series[0].axes == before.series[0].axes
        assert after.asarray().dtype == values.dtype and np.array_equal(after.asarray(), values)


def test_a_stack_saved_page_by_page_takes_one_mask(plain):
    for page in DEEP[..., 0]:
        tifffile.imwrite("in.tif", page, append=True, photometric="miniswhite")
    np.savetxt("mask.csv", KNOWN, "%d", ",")
    run("in.tif --mask mask.csv -o out.npy")
    assert np.array_equal(np.load("out.npy"), ~DEEP[..., 0] * KNOWN)


@pytest.mark.parametrize(("width", "channels"), [(1, 1), (2, 2), (3, 2), (4, 1)])
def test_wav_keeps_its_rate_depth_and_channels(plain, width, channels):
    frames = np.random.default_rng(0).bytes(50 * width * channels)
    with wave.open("in.wav", "wb") as file:
        file.setparams((channels, width, 22050, 0, "NONE", ""))
        file.writeframes(frames)
    run("in.wav -o out.wav")
    with wave.open("out.wav") as file:
        assert file.getparams()[:4] == (channels, width, 22050, 50)
        assert file.readframes(50) == frames


def test_every_way_to_mark_what_is_missing_agrees(plain):
    holes = np.where(KNOWN, GREY, np.nan)
    Image.fromarray(GREY).save("in.png")
    Image.fromarray(KNOWN).convert("RGB").save("mask.jpg", quality=90)
    Image.fromarray(np.dstack([0 * COLOUR, 255 * ~KNOWN]).astype(np.uint8)).save("layer.png")
    np.savez("both.npz", picture=GREY, mask=KNOWN)
    np.savetxt("holes.csv", holes, delimiter=";", encoding="utf-16")
    scipy.io.savemat("holes.mat", {"image": holes})
    for line in [
        "in.png --mask mask.jpg",
        "in.png --missing layer.png",
        "both.npz:picture --mask both.npz",
        "holes.csv",
        "holes.mat",
    ]:
        run(f"{line} -o out.npy")
        assert np.array_equal(np.load("out.npy"), GREY * KNOWN), line


@pytest.mark.parametrize("layout", ["", "corner", "centered", "mri"])
def test_kspace_layouts(plain, layout):
    x = BLOCKS[:31, :30]
    k = np.fft.fftn(np.fft.ifftshift(x) if layout == "mri" else x, norm="ortho")
    np.save("k.npy", k if layout == "corner" else np.fft.fftshift(k))
    run(f"k.npy --kspace {layout} -o out.png")
    assert np.allclose(pixels("out.png") / 65535, x, atol=1e-4)


@pytest.mark.parametrize("flag", ["poisson", "coloured", "outliers", "clipped none 255"])
def test_a_noise_model_reaches_the_solver(plain, monkeypatch, flag):
    told, restore = {}, gapjax.restore
    monkeypatch.setattr(gapjax, "restore", lambda *a, **k: told.update(k) or restore(*a, **k))
    Image.fromarray(GREY).save("in.png")
    run(f"in.png --{flag} -o out.png")
    assert type(told["noise"]).__name__.lower() == flag.split()[0]


def test_a_colour_photograph_is_filled_in():
    grey = pywt.data.camera()[:460:20, :460:20]
    photo = scipy.ndimage.gaussian_filter(np.dstack([grey, grey // 2, 255 - grey]), (1, 1, 0))
    known = np.random.default_rng(0).random(grey.shape) < 0.5
    Image.fromarray(np.dstack([photo, 255 * known]).astype(np.uint8)).save("in.png")
    run("in.png -o out.png")
    assert psnr(pixels("out.png"), photo.astype(float)) > 28


@pytest.mark.parametrize("blur", ["1.2", "kernel.csv"])
def test_a_blur_is_undone_in_place(blur):
    kernel = np.array([[4, 2, 1, 1], [1, 1, 0, 0]])
    np.savetxt("kernel.csv", kernel, "%d", ",")
    blurred = scipy.signal.convolve(BLOCKS, kernel / 10, "same")
    blurred = scipy.ndimage.gaussian_filter(BLOCKS, 1.2) if blur == "1.2" else blurred
    Image.fromarray(np.rint(blurred * 65535).astype(np.uint16)).save("in.png")
    run(f"in.png --blur {blur} -o out.png")
    assert psnr(pixels("out.png") / 65535, BLOCKS) > psnr(blurred, BLOCKS) + 6


def test_a_scan_is_rebuilt_from_its_samples_or_its_sinogram():
    mask = np.random.default_rng(0).random(BLOCKS.shape) < 0.35
    mask[8:13, 8:13] = True
    np.savez("k.npz", y=np.fft.fftshift(np.fft.fft2(BLOCKS, norm="ortho"))[mask], mask=mask)
    np.save("sinogram.npy", skimage.transform.radon(BLOCKS, np.arange(0, 180, 12)))
    for line in ("k.npz --mask k.npz --kspace --real", "sinogram.npy --angles 0:180"):
        run(f"{line} -o out.tif")
        assert psnr(tifffile.imread("out.tif"), BLOCKS) > 30, line


def test_an_axis_that_is_off_is_named_and_then_found(capsys):
    sinogram = skimage.transform.radon(BLOCKS, np.arange(0, 180, 12))
    np.save("sinogram.npy", np.roll(sinogram, 1, 0))
    line = "restore sinogram.npy --angles 0:180 -o out.tif"
    assert main(line.split()) == 1 and "--center auto" in capsys.readouterr().out
    assert main([*line.split(), "--center", "auto"]) == 0
    assert psnr(tifffile.imread("out.tif"), BLOCKS) > 25


@pytest.mark.filterwarnings("ignore:Chunk")
def test_a_sound_is_denoised():
    tone = 0.5 * np.sin(np.arange(2000) / 9)
    noisy = tone + 0.05 * np.random.default_rng(0).standard_normal(2000)
    scipy.io.wavfile.write("in.wav", 8000, noisy.astype(np.float32))
    run("in.wav -o out.wav")
    assert psnr(scipy.io.wavfile.read("out.wav")[1], tone) > psnr(noisy, tone) + 3


def declaring(side):
    """A small PNG whose header claims to be this large."""
    data = Path("in.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "in.png --mask turned.npy",
            "is 9x6, but in.png is 6x9 (rows first); one of them is turned",
        ),
        ("in.png --mask in.png", "not a mask"),
        ("in.png --mask none.npy", "every value is missing"),
        ("in.png --mask absent.png", "cannot read absent.png"),
        ("large.png", "5000x5000, and the limit is 16,777,216"),
        ("huge.png", "too large"),
        ("cut.png", "damaged or cut short"),
        ("cut.tif", "damaged or cut short"),
        ("in.gif", "is GIF"),
        ("in.png -o in.png", "it is the input"),
        ("in.png -o out.wav", "no sample rate"),
        ("stack.tif", "use .tif or .npy"),
        ("in.png --blur -1", "width above 0"),
        ("in.png --blur none.npy", "all zeros"),
        ("in.png --kspace", "needs complex numbers"),
        ("in.png --angles 0,10,20,30", "4 angles, but in.png is 6x9"),
        ("in.png --angles 0:3.14", "not radians"),
        ("in.png --angles 0:180 --center 99", "center"),
        ("in.png --center 3", "needs --angles"),
        ("in.png --angles 30", "read like 0:180"),
        ("in.png --channel-axis 2", "does not suit"),
        ("named.csv", "pick one as FILE:NAME"),
    ],
)
def test_bad_input_is_refused_before_any_work(line, message, capsys, monkeypatch):
    monkeypatch.setattr(gapjax, "restore", None)
    Image.fromarray(GREY).save("in.png")
    Image.fromarray(GREY).save("in.gif")
    tifffile.imwrite("stack.tif", DEEP[..., 0])
    np.save("turned.npy", KNOWN.T)
    np.save("none.npy", 0 * KNOWN)
    Path("large.png").write_bytes(declaring(5000))
    Path("huge.png").write_bytes(declaring(10**5))
    Path("cut.png").write_bytes(Path("in.png").read_bytes()[:60])
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:500])
    Path("named.csv").write_text("left,right\n1.5,2\n3,1\n2,7\n")
    Path("out.png").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["restore", "-o", "out.png", *line.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
