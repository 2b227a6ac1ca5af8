"""NumPy and MATLAB files, and one file per band."""

from types import SimpleNamespace

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from torchfusion.io import open_image, read_image, write_image


def ramp(*shape):
    return np.arange(np.prod(shape), dtype="float64").reshape(shape)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_matlab_axes_variables_and_wavelengths(tmp_path, save):
    path, cube = tmp_path / "a.mat", ramp(20, 9, 7)
    save(path, {"X": cube.transpose(1, 2, 0), "labels": np.ones((9, 7))})
    assert_array_equal(open_image(path).read(slice(2, 8), slice(1, 4)), cube[:, 2:8, 1:4])
    assert_array_equal(read_image(path, variable="labels").data, np.ones((1, 9, 7)))
    save(path, {"hs": cube, "ms": cube[:3], "wavelength": np.linspace(0.4, 2.3, 20)})
    with pytest.raises(ValueError, match=r"variable=.*hs \(20, 9, 7\), ms \(3, 9, 7\)"):
        read_image(path)
    raster = read_image(path, variable="hs")
    assert_array_equal(raster.data, cube)
    assert_allclose(raster.wavelengths, np.arange(400, 2301, 100))
    assert read_image(path, variable="ms", band_axis=0).wavelengths is None


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_matlab_matrix_of_spectra_with_its_image_size(tmp_path, save):
    cube = ramp(5, 3, 4)
    save(tmp_path / "a.mat", {"Y": cube.reshape(5, 12, order="F"), "nRow": 3, "nCol": 4})
    assert_array_equal(read_image(tmp_path / "a.mat").data, cube)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "axis"), [((5, 8, 9), 0), ((40, 20, 20), 0), ((20, 20, 40), 2), ((30, 40, 3), 2), ((20, 50, 60), 0)]
)
def test_npy_band_axis_from_the_shape(tmp_path, order, shape, axis):
    np.save(tmp_path / "a.npy", ramp(*shape).astype(">f4", order=order))
    window = open_image(tmp_path / "a.npy").read(slice(1, 7), slice(2, 5))
    assert_array_equal(window, np.moveaxis(ramp(*shape), axis, 0)[:, 1:7, 2:5])


def test_an_ambiguous_band_axis_names_the_option(tmp_path):
    np.save(tmp_path / "a.npy", ramp(30, 40, 25))
    with pytest.raises(ValueError, match=r"30 or 25 bands.*band_axis=0"):
        read_image(tmp_path / "a.npy")
    assert_array_equal(read_image(tmp_path / "a.npy", band_axis=-1).data, ramp(30, 40, 25).transpose(2, 0, 1))
    np.savez(tmp_path / "a.npz", cube=ramp(30, 40, 25), wavelengths=400 + ramp(30))
    assert_array_equal(read_image(tmp_path / "a.npz").data, ramp(30, 40, 25))
    with pytest.raises(ValueError, match="no numeric variable 'hs'"):
        read_image(tmp_path / "a.npz", variable="hs")


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".tif"])
@given(shape=st.tuples(*[st.sampled_from([1, 2, 3, 4, 17, 20])] * 3))
def test_what_is_written_reads_back_whatever_its_shape(tmp_path_factory, suffix, shape):
    path = tmp_path_factory.mktemp("shapes") / f"a{suffix}"
    write_image(path, ramp(*shape))
    assert_array_equal(read_image(path).data, ramp(*shape), strict=True)


def test_numpy_and_scipy_read_what_is_written(tmp_path):
    cube = ramp(6, 6, 2)
    write_image(tmp_path / "a.npy", cube)
    write_image(tmp_path / "a.mat", cube, wavelengths=range(400, 406))
    assert_array_equal(np.load(tmp_path / "a.npy"), cube)
    saved = scipy.io.loadmat(tmp_path / "a.mat")
    assert_array_equal(saved["image"], cube.transpose(1, 2, 0))
    assert saved["wavelengths"].tolist() == [list(range(400, 406))]


def test_pickles_are_refused(tmp_path):
    objects = np.full((2, 8, 8), None)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", cube=objects)
    with pytest.raises(ValueError, match="pickled objects"):
        read_image(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="no numeric array"):
        read_image(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez),
        ("a.mat", lambda path, cube: scipy.io.savemat(path, {"X": cube})),
        ("b.mat", lambda path, cube: save_v73(path, {"X": cube})),
        ("a.png", lambda path, cube: Image.fromarray(cube.astype("uint8")).save(path)),
    ],
)
def test_truncated_files_are_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path, ramp(20, 20, 3))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"{name} is cut short or damaged"):
        read_image(path)


def test_the_size_limit_and_the_memory_check(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("X", (200, 10**5, 10**5), "f4", chunks=(1, 8, 8))
    with pytest.raises(ValueError, match="over the limit"):
        open_image(tmp_path / "huge.mat")
    np.save(tmp_path / "a.npy", ramp(3, 20, 20))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=5000))
    with pytest.raises(ValueError, match="open_image"):
        read_image(tmp_path / "a.npy")
    assert open_image(tmp_path / "a.npy").read(slice(4), slice(4)).shape == (3, 4, 4)


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
def test_a_folder_stacks_in_natural_order_and_a_list_in_its_own(tmp_path, suffix):
    cube = (ramp(11, 6, 7) * 100).astype("uint16")
    paths = [tmp_path / f"b{number}{suffix}" for number in range(1, 12)]
    for path, band in zip(paths, cube, strict=True):
        Image.fromarray(band).save(path)
    for clutter in ("Thumbs.db", "preview.bmp", f"._b1{suffix}"):
        (tmp_path / clutter).write_text("not a band")
    assert_array_equal(open_image(tmp_path).read(slice(1, 5), slice(3, 7)), cube[:, 1:5, 3:])
    assert_array_equal(read_image(paths[::-1]).data, cube[::-1])


def test_folders_that_are_not_one_image(tmp_path):
    with pytest.raises(ValueError, match="no PNG or TIFF"):
        read_image(tmp_path)
    for name, side in (("B1", 5), ("B2", 5), ("B8", 9)):
        tifffile.imwrite(tmp_path / f"{name}.tif", ramp(side, side))
    with pytest.raises(ValueError, match=r"5x5: B1.tif, B2.tif; 9x9: B8.tif.*as a list"):
        read_image(tmp_path)
    write_image(tmp_path / "B8.tif", ramp(3, 5, 5))
    with pytest.raises(ValueError, match="not a folder of single bands"):
        read_image(tmp_path)


def test_png_keeps_sixteen_bit_colour_and_masks_alpha(tmp_path):
    pixels = (ramp(5, 6, 4) * 500).astype("uint16")
    pixels[2, 3, 3] = 0
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    (tmp_path / "grey.png").write_bytes(imagecodecs.png_encode(pixels[..., 2:].copy()))
    expected = np.where(pixels[..., 3], pixels.transpose(2, 0, 1)[:3], np.nan)
    assert_array_equal(read_image(tmp_path / "a.png").data, expected)
    assert_array_equal(read_image(tmp_path / "grey.png").data, expected[2:])


@pytest.mark.parametrize(("name", "mode"), [("a.png", "P"), ("a.jpg", "RGB")])
def test_palette_and_jpeg_pictures_give_red_green_blue(tmp_path, name, mode):
    Image.new("RGB", (9, 8), (255, 102, 0)).convert(mode).save(tmp_path / name)
    assert_allclose(read_image(tmp_path / name).data, np.ones((3, 8, 9)) * [[[255]], [[102]], [[0]]], atol=2)


def test_missing_and_unknown_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\.tif"):
        read_image(tmp_path / "a.tif")
    (tmp_path / "a.xyz").write_text("1")
    with pytest.raises(ValueError, match="not in a known format"):
        read_image(tmp_path / "a.xyz")
