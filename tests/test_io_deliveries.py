"""What a file says of its bands and its place is honoured, and reaches the output. GDAL and Pillow are the judges."""

import gzip
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import torch
import xarray
from file_scenes import make_truth, write_placed
from gdal_files import CUBE, GRID, by_gdal, gdal_file, rpcs
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from rasterio.transform import Affine
from rasterio.warp import Resampling, reproject, transform

from torchfusion import Decimate, SpectralResponse, fuse, fuse_files, read_image, write_image
from torchfusion.calibration.enlargement import refuse_enlarged
from torchfusion.io import Source, align, check_outputs, open_image
from torchfusion.io.alignment import pixel_positions
from torchfusion.pipeline.enlarged import reduced_if_enlarged
from torchfusion.pipeline.tiling import engines

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
BYTES = (CUBE[:3] // 16).astype("uint8")
SCENE = make_truth(32, 40)


@pytest.mark.parametrize(
    ("name", "driver", "bands"),
    [
        *[("a.bmp", "BMP", 3), ("a.bmp", "BMP", 1), ("a.gif", "GIF", 1), ("a.jpg", "JPEG", 3), ("a.bil", "EHdr", 3)],
        *[("a.img", "HFA", 3), ("a.ntf", "NITF", 3), ("a.ers", "ERS", 3), ("a.asc", "AAIGrid", 1), ("a.z", "Zarr", 1)],
        ("a.mpr", "ILWIS", 1),
    ],
)
def test_what_gdal_opens_has_the_same_pixels_and_grid(tmp_path, name, driver, bands):
    rasterio.shutil.copy(gdal_file(tmp_path / "a.tif", BYTES[:bands]), tmp_path / name, driver=driver)
    source = open_image(tmp_path / name)
    assert_array_equal(source.read(slice(3, 30), slice(2, 9)), by_gdal(tmp_path / name)[:, 3:30, 2:9])
    assert_allclose(source.georeference.transform, GRID[:6])
    check_outputs([source], [tmp_path / "a.tif"])  # a namesake is no part of it


def test_a_jpeg_of_12_bits(tmp_path):
    rasterio.shutil.copy(gdal_file(tmp_path / "a.tif", CUBE[:1]), tmp_path / "a.jpg", driver="JPEG")
    assert_array_equal(read_image(tmp_path / "a.jpg").data, by_gdal(tmp_path / "a.jpg"))


def test_an_esri_header_as_notepad_saves_it_and_a_compressed_envi_image(tmp_path):
    CUBE.transpose(1, 0, 2).tofile(tmp_path / "a.bil")
    header = "BYTEORDER I\nLAYOUT BIL\nNROWS 37\nNCOLS 45\nNBANDS 5\nNBITS 16\n"
    header += "WAVELENGTHS\n900\n901\n902\n903\n904.5\nWAVELENGTHS_END\n"
    (tmp_path / "a.hdr").write_text(header, "utf-16", newline="\r\n")
    (tmp_path / "b.img").write_bytes(gzip.compress(CUBE.tobytes()))
    header = "ENVI\nsamples = 45\nlines = 37\nbands = 5\ndata type = 12\ninterleave = bsq\nfile compression = 1"
    (tmp_path / "b.hdr").write_text(header)
    for name in ("a.hdr", "a.bil", "b.hdr"):
        assert_array_equal(read_image(tmp_path / name).data, CUBE)
    assert open_image(tmp_path / "a.bil").wavelengths.tolist() == [900, 901, 902, 903, 904.5]


def test_tiffs_that_only_one_of_gdal_and_tifffile_decodes(tmp_path):
    banded = gdal_file(tmp_path / "a.tif", BYTES, compress="jpeg", interleave="band", tiled=True, blockysize=16)
    assert_array_equal(read_image(banded).data, by_gdal(banded))
    tifffile.imwrite(tmp_path / "b.tif", BYTES.transpose(1, 2, 0), compression="png")
    assert_array_equal(open_image(tmp_path / "b.tif").read(slice(3, 9)), BYTES[:, 3:9])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_a_photograph_is_turned_as_a_viewer_turns_it(tmp_path, name):
    exif, options = Image.Exif(), {"quality": 100} if name == "a.jpg" else {}
    for orientation in range(1, 9):
        picture, exif[274] = Image.fromarray(BYTES[0]), orientation
        picture.save(tmp_path / name, exif=exif, **options)
        picture.info["exif"] = exif.tobytes()
        shown = np.asarray(ImageOps.exif_transpose(picture), float)
        assert_allclose(open_image(tmp_path / name).read(slice(2, 30), slice(5, 9))[0], shown[2:30, 5:9], atol=2)


def described(path, cube=CUBE, **options):
    with rasterio.open(gdal_file(path, cube, **options), "r+") as file:
        file.descriptions, file.scales = "abcde"[: len(cube)], np.arange(1.0, len(cube) + 1)
        for band in file.indexes:
            file.update_tags(band, wavelength=band / 2, wavelength_units="um", fwhm=band / 100, bbl=int(band != 2))
    return path


def test_bands_are_picked_with_all_that_describes_them(tmp_path):
    path = described(tmp_path / "a.tif")
    for image in (read_image(f"{path}:5,2-3"), read_image(f"{path}:e,b,c"), read_image(path, variable="5,2,3")):
        assert_array_equal(image.data, CUBE[[4, 1, 2]] * [[[5]], [[2]], [[3]]])
        assert (image.band_names, image.bad_bands) == (("e", "b", "c"), (1,))
        assert_allclose([image.wavelengths, image.fwhm], [[2500, 1000, 1500], [50, 20, 30]])
    np.savez(tmp_path / "a.npz", hs=CUBE, ms=CUBE[:3] + 1)
    assert_array_equal(read_image(f"{tmp_path / 'a.npz'}:ms:2").data, CUBE[1:2] + 1)
    assert read_image(path, variable="hs").shape == CUBE.shape
    for wrong in ("0", "6", "3-2", "red"):
        with pytest.raises(ValueError, match=f"no band '{wrong}'"):
            open_image(f"{path}:{wrong}")


@pytest.mark.parametrize("tiles", [{}, {"tile": 16, "workers": 1}])
def test_fewer_coarse_bands_reach_the_output_with_their_description(tmp_path, tiles):
    counts = (1000 * Decimate(2)(SCENE[:2])).numpy().astype("int16")
    coarse = described(tmp_path / "swir.tif", counts, nodata=-9999)
    with rasterio.open(coarse, "r+") as file:
        file.update_tags(2, bbl=1)
    sharp = write_placed(tmp_path / "ms.tif", SCENE[2:6], 15, GRID.c, GRID.f, 32633)
    written = fuse_files([coarse, sharp], tmp_path / "a.tif", method="bicubic", dtype="int16", **tiles)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (written.shape, file.descriptions, file.scales, file.nodata) == ((2, 32, 40), ("a", "b"), (1, 2), -9999)
        assert (file.tags(2)["wavelength"], file.tags(2)["fwhm"]) == ("1000.0", "20.0")
        assert_allclose(file.read().mean((1, 2)), counts.mean((1, 2)), rtol=0.01)


@pytest.mark.parametrize("colours", ["red green blue", "red green blue undefined", "blue green red undefined"])
def test_colours_and_the_nodata_value_are_kept(tmp_path, colours):
    cube = np.resize(BYTES | 1, (len(colours.split()), 37, 45))
    with rasterio.open(gdal_file(tmp_path / "a.tif", cube, nodata=0, photometric="minisblack"), "r+") as file:
        file.colorinterp = [rasterio.enums.ColorInterp[name] for name in colours.split()]
    image = read_image(tmp_path / "a.tif")
    image.data[:, 0, :3] = torch.tensor([torch.nan, 0, 255])
    write_image(tmp_path / "b.tif", image.data, image, dtype="uint8")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert [colour.name for colour in file.colorinterp] == colours.split()
        assert (file.nodata, file.read(1)[0, :3].tolist()) == (0, [0, 1, 255])


def test_a_folder_and_a_pattern_hold_bands_and_nothing_else(tmp_path):
    for layer in ("QA_PIXEL", "SR_B2", "SR_B1", "SR_QA_AEROSOL", "ST_B10", "ST_EMIS", "VZA"):
        gdal_file(tmp_path / f"LC09_L2SP_T1_{layer}.TIF", CUBE[:1])
    for path in (tmp_path, tmp_path / "LC09*"):
        assert [name[13:] for name in open_image(path).band_names] == ["SR_B1", "SR_B2", "ST_B10"]
    for path in (tmp_path, tmp_path / "LC09*"):
        assert [name[13:] for name in open_image(f"{path}:3,1").band_names] == ["ST_B10", "SR_B1"]
    scenes = [gdal_file(tmp_path / f"scene{index}.tif") for index in (1, 2)]
    with pytest.warns(UserWarning, match="2 files of several bands.*stacked.*--each"):
        assert open_image(tmp_path / "scene*.tif").shape == open_image(scenes).shape


def test_rpcs_place_an_image_on_another_and_on_a_map(tmp_path):
    fine = rpcs()
    fine.line_off, fine.samp_off, fine.line_scale, fine.samp_scale = 2 * 18 + 0.5 - 6, 2 * 22 + 0.5, 36, 44
    raw = {"crs": None, "transform": None}
    coarse = open_image(gdal_file(tmp_path / "a.tif", rpcs=rpcs(), **raw))
    sharp = open_image(gdal_file(tmp_path / "b.tif", np.ones((1, 60, 90), "u1"), rpcs=fine, **raw))
    assert (align(sharp, coarse).ratio, align(sharp, coarse).centre) == (2, (-5.5, 0.5))
    (x,), (y,) = transform(4326, 32633, [15], [36])
    ortho = open_image(gdal_file(tmp_path / "c.tif", transform=Affine(10, 0, x - 55, 0, -10, y + 75)))
    assert_allclose(pixel_positions(ortho, coarse, 18, 22), (7, 5), atol=1e-3)
    assert_allclose(pixel_positions(coarse, ortho, 7, 5), (18, 22), atol=1e-3)


def test_neon(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("SJER/Reflectance")
        group["Reflectance_Data"], group["Metadata/Ancillary_Imagery/Weather"] = CUBE.transpose(1, 2, 0), BYTES
        group["Reflectance_Data"].attrs.update(Data_Ignore_Value=CUBE[0, 0, 0], Scale_Factor=1e4)
        group["Metadata/Spectral_Data/Wavelength"], group["Metadata/Spectral_Data/FWHM"] = range(400, 405), [5.5] * 5
        group["Metadata/Coordinate_System/EPSG Code"] = "32633"
        group["Metadata/Coordinate_System/Map_Info"] = "UTM, 2, 1, 500030, 4000000, 30, 30, 33, North, WGS-84, 0"
    image = read_image(tmp_path / "a.h5")
    assert_array_equal(image.data, np.where(CUBE[0, 0, 0] == CUBE, np.nan, CUBE))
    assert (image.georeference.transform, image.georeference.epsg) == (GRID[:6], 32633)
    assert (image.wavelengths[4], image.fwhm[4], image.reflectance_scale) == (404, 5.5, 1e4)


@pytest.mark.parametrize("sweep", "xy")
def test_scan_angles_become_metres(tmp_path, sweep):
    view = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": sweep}
    view |= {"longitude_of_projection_origin": -75.0, "semi_major_axis": 6378137.0, "semi_minor_axis": 6356752.31414}
    angles = {"y": 0.09 - 28e-6 * np.arange(37), "x": 28e-6 * np.arange(45)}
    axes = {
        name: (name, at, {"units": "rad", "standard_name": f"projection_{name}_coordinate"})
        for name, at in angles.items()
    }
    variables = {"CMI": (("y", "x"), CUBE[0] / 1, {"grid_mapping": "view"}), "view": ((), np.int32(0), view)}
    dataset = xarray.Dataset(variables, axes)
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy")
    dataset["DQF"], dataset.CMI.attrs["ancillary_variables"] = (("y", "x"), CUBE[0] / 1), "DQF"
    dataset.to_netcdf(tmp_path / "flagged.nc", engine="scipy")
    grid = open_image(tmp_path / "flagged.nc").georeference
    with rasterio.open(tmp_path / "a.nc") as file:
        assert_allclose(grid.transform, file.transform[:6], rtol=1e-6)
        assert_allclose(*(transform(system, 4326, [1e6], [3e6]) for system in (grid.system, file.crs)))


@pytest.mark.parametrize(("level", "matrix", "bad"), [("L1", "SAT", [1, 2, 4]), ("L2C", "L2", [1, 3])])
def test_prismas_scale_errors_and_zeros(tmp_path, level, matrix, bad):
    cube, flags = CUBE.copy(), np.zeros((37, 3, 45), "uint8")
    cube[:, 9], cube[:3, 10], flags[0, 1, :5] = 0, 0, range(5)
    with h5py.File(tmp_path / "a.he5", "w") as file:
        fields = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields")
        fields["VNIR_Cube"], fields["SWIR_Cube"] = cube[:3].transpose(1, 0, 2), cube[3:].transpose(1, 0, 2)
        fields[f"VNIR_PIXEL_{matrix}_ERR_MATRIX"] = flags
        file.attrs.update(ScaleFactor_Vnir=100.0, Offset_Vnir=2.0, ScaleFactor_Swir=100.0, Offset_Swir=2.0)
    expected = cube / 100 - 2
    expected[:, 9] = expected[1, 0, bad] = np.nan
    assert_allclose(read_image(tmp_path / "a.he5").data, expected, atol=1e-5)


def test_prismas_pan_lies_where_its_geolocation_says(tmp_path):
    grid = Affine(5, 0, 500_010, 0, -5, 3_999_995)
    longitude, latitude = transform(32633, 4326, *(grid @ (np.indices((37, 45))[::-1].reshape(2, -1) + 0.5)))
    with h5py.File(tmp_path / "a.he5", "w") as file:
        swath, file.attrs["Epsg_Code"] = file.create_group("HDFEOS/SWATHS/PRS_L2D_PCO"), 32633
        swath["Data Fields/Cube"] = CUBE[0]
        for name, values in (("Latitude", latitude), ("Longitude", longitude)):
            swath[f"Geolocation Fields/{name}"] = np.float32(values).reshape(37, 45)
    assert_allclose(open_image(tmp_path / "a.he5", variable="Cube").georeference.transform, grid[:6], rtol=0, atol=0.15)


def labelled(image, pixel):
    y, x = (pixel * (np.arange(length) + 0.5) for length in image.shape[1:])
    mapping = xarray.DataArray(0, attrs={"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()})
    return xarray.DataArray(image.numpy(), {"y": 4e6 - y, "x": 5e5 + x, "spatial_ref": mapping}, ("band", "y", "x"))


@pytest.mark.parametrize(("coarse_step", "sharp_step"), [(1, 1), (-1, 1), (1, -1)])
@pytest.mark.parametrize("given", [False, True])
def test_coordinates_place_xarrays_with_rows_in_either_order(coarse_step, sharp_step, given):
    coarse, pan = Decimate(4)(SCENE), SCENE.mean(0, keepdim=True)
    arrays = [labelled(coarse, 4)[:, ::coarse_step], labelled(pan, 1)[:, 8:28, 12:][:, ::sharp_step]]
    sensors = [Decimate(4), SpectralResponse(torch.ones(1, 8) / 8)]
    found = fuse(arrays, sensors if given else None, method="bicubic").image
    expected = fuse([coarse[:, 2:7, 3:], pan[:, 8:28, 12:]], sensors, method="bicubic").image
    assert_allclose(found.numpy()[:, ::sharp_step], expected, atol=0.03 * (not given) + 1e-5)


def test_time_is_the_batch_axis_and_indices_are_no_coordinates():
    sensors = [Decimate(4), SpectralResponse(torch.ones(1, 8) / 8)]
    coarse, pan = (sensor(SCENE) for sensor in sensors)
    alone = fuse([coarse, pan], sensors, method="bicubic").image
    series = xarray.concat([labelled(coarse, 4), labelled(2 * coarse, 4)], xarray.Variable("time", [1, 2]))
    for sharp in (labelled(pan, 1), *(labelled(pan, 1)[0].expand_dims(time=at) for at in ([2, 1], [7], [7, 8]))):
        images = [series.transpose("band", "time", ...), sharp]
        assert_allclose(fuse(images, sensors, method="bicubic").image, [alone, 2 * alone], atol=1e-5)
    with pytest.raises(ValueError, match="only some of their times"):
        fuse([series, labelled(pan, 1).expand_dims(time=[2, 3])], sensors, method="bicubic")
    counted = [
        xarray.DataArray(it, {"y": range(it.shape[1]), "x": range(it.shape[2])}, ("band", "y", "x"))
        for it in (coarse, pan)
    ]
    assert torch.equal(fuse(counted, sensors, method="bicubic").image, alone)


def test_an_xarray_is_written_with_its_grid_and_lends_it(tmp_path):
    array = labelled(SCENE, 30).assign_coords(wavelength=("band", np.arange(400, 408)))
    write_image(tmp_path / "a.tif", array.transpose("y", "x", "band"))
    write_image(tmp_path / "b.tif", SCENE, like=array[0])
    for name in ("a.tif", "b.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert (file.transform, file.crs.to_epsg()) == (GRID, 32633)
            assert_array_equal(file.read(), SCENE)
    assert read_image(tmp_path / "a.tif").wavelengths.tolist() == list(range(400, 408))


@pytest.mark.parametrize(
    ("ratio", "kernel", "start"),
    [(2, "nearest", 1), (4, "bilinear", 3), (10 / 3, "bilinear", 0), (2.5, "cubic", 2), (1.5, "bilinear", 1)],
)
@pytest.mark.parametrize("placed", [False, True])
def test_coarse_pixels_are_recovered_from_gdals_enlargement(tmp_path, ratio, kernel, start, placed):
    coarse, enlarged = np.random.default_rng(0).random((2, 54, 54)), np.empty((2, 60, 64))
    grids = {"src_transform": GRID @ Affine.scale(ratio), "dst_transform": GRID @ Affine.translation(10 + start, 10)}
    reproject(coarse, enlarged, src_crs=32633, dst_crs=32633, resampling=Resampling[kernel], **grids)
    images = {"soft": enlarged, "sharp": np.random.default_rng(1).random((1, 60, 64))}
    with pytest.raises(ValueError, match=f"--ratio {ratio:.3g};"):
        refuse_enlarged({name: torch.tensor(image) for name, image in images.items()}, 1)
    enlarged[:, :, :2], place = np.nan, {"transform": grids["dst_transform"] if placed else None}
    sources = [open_image(gdal_file(tmp_path / f"{name}.tif", image, **place)) for name, image in images.items()]
    reduced, sharp = reduced_if_enlarged(sources, round(ratio, 2))
    corner = (np.array(pixel_positions(sharp, reduced, 0, 0)) + 0.5 + [10, 10 + start]) / ratio - 0.5
    assert_allclose(corner, corner.round(), atol=0.01)
    top, left = corner.round().astype(int)
    assert_allclose(
        reduced.read(slice(4, 12), slice(6, 14)), coarse[:, top + 4 : top + 12, left + 6 : left + 14], 0, 0.01
    )
    assert reduced.read()[:, :, 0].isnan().all()


def test_windows_limits_its_pool_and_holds_open_files(tmp_path, monkeypatch):
    def refuse(*arguments, **_):
        raise PermissionError(13, "in use", arguments[0])

    (tmp_path / "a.tif").touch()
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(ValueError, match="open in another program"):
        check_outputs([], [tmp_path / "a.tif"])
    monkeypatch.setattr(engines, "ProcessPoolExecutor", refuse)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(PermissionError, match="61"), engines.local_pool(None, 64):
        pass


def old_decoder(module, name, /, **state):
    decode = pickle.loads(f"ctorchfusion.io.{module}\n{name}\n.".encode())()
    vars(decode).update(state)
    return decode


def test_a_source_that_an_earlier_release_pickled_reads_its_file(tmp_path):
    gdal_file(tmp_path / "a.jp2", driver="JP2OpenJPEG", reversible="YES", quality=100)
    write_image(tmp_path / "a.mat", CUBE)
    pages = old_decoder("tiff", "_Pages", path=gdal_file(tmp_path / "a.tif"), indices=(0,), mask=None)
    load = pickle.loads(b"ctorchfusion.io.matlab\n_load_v5\n.")
    for decode in (
        pages,
        old_decoder("side_files", "_Masked", decode=pages),
        old_decoder("gdal_images", "_GdalWindow", name=str(tmp_path / "a.jp2")),
        old_decoder("arrays", "WholeArray", path=tmp_path / "a.mat", name="image", load=load),
    ):
        assert_array_equal(Source(CUBE.shape, CUBE.dtype, decode).read(), CUBE)
