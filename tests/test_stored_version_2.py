"""What the second release wrote, in tests/stored/version_2/, still opens."""

import pickle
import shutil

import numpy as np
import pytest
import torch
from file_scenes import make_truth
from test_stored import RESULTS, STORED, TILED, sensors, thinned
from torch import nn

from torchfusion import HMC, fuse, fuse_files, metrics, read_image
from torchfusion.pipeline.scene import Written

pytestmark = pytest.mark.filterwarnings("error", "ignore::torchfusion.ConvergenceWarning")

FOLDER = STORED / "version_2"
EXPECTED = torch.load(FOLDER / "expected.pt", weights_only=True)


def pair(*names):
    return [read_image(TILED / name).data for name in names]


@pytest.mark.parametrize("name", ["given", "reconciled"])
def test_a_checkpoint_with_given_sensors_goes_on_as_it_would_have(tmp_path, name):
    path, options = shutil.copy(FOLDER / f"{name}.pt", tmp_path), {"reconcile": name == "reconciled" or None}
    result = fuse(pair("hs.tif", "ms.tif"), sensors(), method=HMC(5, 2), checkpoint=path, **options)
    torch.testing.assert_close(thinned(result.image), EXPECTED[name], rtol=1e-3, atol=0)
    assert torch.load(path, weights_only=True)["version"] == 3


def test_so_does_one_with_a_module_that_would_now_take_the_fast_path(tmp_path):
    path, images = shutil.copy(FOLDER / "own_module.pt", tmp_path), pair("hs.tif", "ms.tif")
    own = [nn.Sequential(nn.ReplicationPad2d(1), nn.AvgPool2d(3, 2)), sensors()[1]]
    for draws in (3, 5):  # the second from the file that the first has written
        result = fuse(images, own, method=HMC(draws, 2), checkpoint=path)
    torch.testing.assert_close(thinned(result.image), torch.load(FOLDER / "own_module_expected.pt"), rtol=1e-4, atol=0)


def test_a_chain_of_a_real_pair_is_set_aside(tmp_path):
    path, images = shutil.copy(FOLDER / "hazy.pt", tmp_path), pair("hs.tif", "placed_hazy_ms.tif")
    with pytest.warns(UserWarning, match="kept as .*hazy.pt.stale"):
        result = fuse(images, method=HMC(5, 2), checkpoint=path)
    assert (tmp_path / "hazy.pt.stale").read_bytes() == (FOLDER / "hazy.pt").read_bytes()
    assert torch.equal(result.image, fuse(images, method=HMC(5, 2), seed=0).image)


def test_so_is_one_whose_prior_mean_came_from_the_sharp_image_at_nodata(tmp_path):
    path, images = shutil.copy(FOLDER / "holes.pt", tmp_path), pair("hs.tif", "ms.tif")
    images[0][:, 3:5, 6:9] = torch.nan
    options = {"method": HMC(3, 1), "reconcile": True, "seed": 0}
    with pytest.warns(UserWarning, match="kept as .*holes.pt.stale"):
        result = fuse(images, sensors(), checkpoint=path, **options)
    assert torch.equal(result.image, fuse(images, sensors(), **options).image)


def resume(tmp_path, name, files, given):
    shutil.copytree(FOLDER / f"{name}.tiles", tmp_path / "out.tif.tiles")
    written = fuse_files(
        [TILED / each for each in files], tmp_path / "out.tif", given, method="adaptive", tile=16, workers=1
    )
    assert (written.tiles, written.resumed_tiles) == (2, 1)
    return read_image(tmp_path / "out.tif").data


def test_a_tiled_run_with_given_sensors_ends_as_it_would_have(tmp_path):
    image = resume(tmp_path, "given", ("hs.tif", "ms.tif"), sensors())
    torch.testing.assert_close(thinned(image), EXPECTED["tiles given"], rtol=2e-3, atol=0)


def test_one_of_a_real_pair_keeps_its_finished_tiles(tmp_path):
    with pytest.warns(UserWarning, match="corrected. Its finished tiles are kept"):
        image = resume(tmp_path, "hazy", ("placed_hs.tif", "placed_hazy_ms.tif"), None)
    assert np.array_equal(image[..., :16].permute(1, 2, 0), np.load(FOLDER / "hazy.tiles" / "tile-0.npy")[0])
    assert metrics.rsnr(image, make_truth(16, 32)) > 15


def test_what_fuse_files_returned_had_no_diagnostics():
    written = Written((8, 16, 32), [])
    del vars(written)["diagnostics"]
    assert pickle.loads(pickle.dumps(written)).diagnostics == {}


def test_a_pickled_result_of_a_warped_and_cloudy_pair_opens_whole():
    expected, old = EXPECTED["result"], pickle.loads((FOLDER / "result.pkl").read_bytes())
    for result in (pickle.loads(pickle.dumps(old)), old):
        assert torch.equal(thinned(result.image), expected["image"])
        torch.testing.assert_close(thinned(result.std), expected["std"], rtol=0.01, atol=0)
        assert ((thinned(result.sample(1, seed=1)) - expected["sample"]).abs() < 0.1 * expected["std"]).all()


def test_so_do_one_whose_module_has_since_changed_its_weights_and_one_of_version_1_pickled_again():
    stored = torch.load(FOLDER / "more_results.pt", weights_only=False)
    torch.testing.assert_close(stored["own module"].std, stored["std"], rtol=0.01, atol=0)
    torch.testing.assert_close(thinned(stored["pickled again"].std), RESULTS["closed_form"]["std"], rtol=0.01, atol=0)
