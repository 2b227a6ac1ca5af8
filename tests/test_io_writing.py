"""A write never costs the user a file."""

import errno
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from torchfusion.io import Georeference, Raster, check_outputs, read_image, write_image, write_tiles

CUBE = np.random.default_rng(0).random((3, 20, 40), "float32")


@pytest.fixture
def existing(tmp_path):
    write_image(tmp_path / "a.tif", CUBE, wavelengths=[450, 550, 650], bad_bands=[2])
    return tmp_path / "a.tif"


@pytest.mark.parametrize("link", [None, "symlink_to", "hardlink_to"])
def test_an_input_is_never_overwritten(existing, link):
    target = existing.with_name("link.tif") if link else existing
    if link:
        getattr(target, link)(existing)
    with pytest.raises(ValueError, match="would overwrite the input"):
        write_image(target, CUBE * 2, read_image(existing))
    with pytest.raises(ValueError, match="would overwrite the input"):
        check_outputs([[str(existing)]], [None, target])
    assert_array_equal(read_image(existing).data, CUBE)


def test_outputs_are_checked_up_front(tmp_path, existing):
    header, data = tmp_path / "scene.hdr", tmp_path / "scene.img"
    header.touch()
    data.touch()
    for inputs, outputs, message in [
        ([header], [data], "overwrite the input"),
        ([data], [header], "overwrite the input"),
        ([tmp_path], [existing], "overwrite the input"),
        ([tmp_path], [tmp_path / "new.tif"], "band of the input folder"),
        ([], [tmp_path / "b.tif", tmp_path / "x" / ".." / "b.tif"], "same file"),
        ([], [tmp_path], "is a folder"),
        ([], [existing / "b.tif"], "not a writable folder"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_outputs(inputs, outputs)


@pytest.mark.parametrize(
    ("failure", "message"),
    [(KeyboardInterrupt("stop"), "stop"), (OSError(errno.ENOSPC, "full"), r"No space to write .*a\.tif")],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(existing, failure, message):
    def read_block(rows, columns):
        if rows.start:
            raise failure
        return 2 * CUBE[:, rows, columns]

    with pytest.raises(type(failure), match=message):
        write_tiles(existing, CUBE.shape, read_block, tile=16)
    assert list(existing.parent.iterdir()) == [existing]
    assert_array_equal(read_image(existing).data, CUBE)


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.mat"])
def test_a_write_that_the_system_cuts_short(tmp_path, name):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="No space to write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
        try:
            write_image(tmp_path / name, CUBE)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_too_little_room_is_reported_before_any_block_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(total=10**12, free=10**9))
    with pytest.raises(OSError, match="needs 6,711 MB, and 1,000 MB is free"):
        write_tiles(tmp_path / "a.tif", (100, 4096, 4096), read_block=None)


def test_like_lends_band_metadata_only_to_as_many_bands(tmp_path, existing):
    like = read_image(existing)
    write_image(tmp_path / "new" / "same.tif", like.data[None].requires_grad_(), like)
    write_image(tmp_path / "fewer.tif", CUBE[0], like)
    same, fewer = read_image(tmp_path / "new" / "same.tif"), read_image(tmp_path / "fewer.tif")
    assert (same.wavelengths.tolist(), same.bad_bands) == ([450, 550, 650], (2,))
    assert (fewer.wavelengths, fewer.bad_bands) == (None, ())


def test_bad_arguments_write_nothing(tmp_path):
    path, coarse = tmp_path / "a.tif", Raster(torch.ones(3, 5, 10), georeference=Georeference((4, 0, 0, 0, -4, 0)))
    for write, message in [
        (lambda: write_image(tmp_path / "a.png", CUBE), r"\.tif, \.mat, \.npy"),
        (lambda: write_image(path, np.stack([CUBE, CUBE])), r"one \(bands, height, width\) image"),
        (lambda: write_image(path, CUBE, wavelengths=[400, 500]), "3 bands and 2 wavelengths"),
        (lambda: write_image(path, CUBE, bad_bands=[3]), "from 0 to 2"),
        (lambda: write_image(path, CUBE, "sharp.tif"), "`like` is a str"),
        (lambda: write_image(path, CUBE, coarse), "grid does not apply"),
        (lambda: write_tiles(path, CUBE.shape, lambda rows, columns: CUBE, tile=16), r"Give \(3, 16, 16\)"),
        (lambda: write_tiles(path, CUBE.shape, None, tile=100), "multiple of 16"),
        (lambda: write_tiles(tmp_path / "a.npy", CUBE.shape, None), "cannot be written in tiles"),
    ]:
        with pytest.raises(ValueError, match=message):
            write()
    assert not list(tmp_path.iterdir())
