"""`Fusion`, in the places where a layer is used."""

import copy
import pickle

import pytest
import torch
from dense_problems import response, smooth_scene
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from torchfusion import HMC, Blur, Fusion, Subsample, TotalVariation, fuse, metrics, simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchfusion.ConvergenceWarning")
METHODS = {"hmc": HMC(5, 2, extra_prior=TotalVariation(1)), "closed_form": "closed_form", "adaptive": "adaptive"}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def make_sensors(sigma=1.0, learnable=False):
    return [nn.Sequential(Blur.gaussian(sigma, 5, learnable=learnable), Subsample(2)), response(2, 6).float()]


@pytest.fixture(scope="module")
def batch():
    truth = torch.stack([smooth_scene(16, 16, bands=6, seed=seed).float() for seed in (0, 10)])
    return (*simulate(truth, make_sensors(), 35, seed=0), truth)


@every_method
def test_each_scene_of_a_batch_is_fused_as_it_is_alone(batch, method):
    result = Fusion(make_sensors(), method, seed=0).fuse(*batch[:2])
    alone = fuse([batch[0][1], batch[1][1]], make_sensors(), method=method, seed=0)
    torch.testing.assert_close((result.image[1], result.std[1]), (alone.image, alone.std))
    assert [tuple(variance.shape) for variance in result.noise_variance] == [(2, 6), (2, 2)]
    assert len(result.diagnostics) == 2


def test_a_batch_with_unknown_sensors_gets_its_own_for_each_scene(batch):
    result = Fusion([make_sensors()[0], None], "closed_form").fuse(list(batch[:2]))
    assert [len(sensors) for sensors in result.sensors] == [2, 2]
    assert (metrics.rsnr(result.image, batch[2]) > 24).all()


@every_method
def test_state_dict_pickle_and_dtype(batch, method, tmp_path):
    module, other = (Fusion(make_sensors(sigma), method, seed=0) for sigma in (1.0, 2.0))
    expected = module(*batch[:2])
    torch.save(module.state_dict(), tmp_path / "state.pt")
    other.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert torch.equal(other(*batch[:2]), expected)
    assert torch.equal(pickle.loads(pickle.dumps(module))(*batch[:2]), expected)
    double = copy.deepcopy(module).to(torch.float64)
    assert {value.dtype for value in double.state_dict().values()} == {torch.float64}
    assert double(batch[0].double(), batch[1].double()).dtype == torch.float64


def test_the_keys_of_a_stored_state_dict_are_a_promise():
    assert list(Fusion(make_sensors()).state_dict()) == ["sensors.0.0.kernel", "sensors.1.matrix"]


class UnitSum(nn.Module):
    def forward(self, kernel):
        return kernel / kernel.sum()


def test_training_through_the_solver_improves_a_wrong_blur(batch):
    module = Fusion(make_sensors(0.5, learnable=True), "closed_form")
    nn.utils.parametrize.register_parametrization(module.sensors[0][0], "kernel", UnitSum())
    optimiser, losses = torch.optim.Adam(module.parameters(), lr=1e-2), []
    for _ in range(12):
        with torch.autocast("cpu"):
            loss = nn.functional.mse_loss(module(*batch[:2]), batch[2])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]


class Fused(Dataset):
    def __init__(self, module, batch):
        self.module, self.batch = module, batch

    def __len__(self):
        return len(self.batch[0])

    def __getitem__(self, index):
        return self.module(self.batch[0][index], self.batch[1][index])


def test_in_dataloader_workers(batch):
    module = Fusion(make_sensors(), METHODS["hmc"], seed=0)
    loader = DataLoader(Fused(module, batch), batch_size=None, num_workers=1, multiprocessing_context="spawn")
    torch.testing.assert_close(torch.stack(list(loader)), module(*batch[:2]))


@pytest.mark.filterwarnings("ignore")
def test_in_a_lightning_test_step(batch):
    import lightning

    class Baseline(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.fusion = Fusion(make_sensors(), METHODS["hmc"], seed=0)

        def test_step(self, batch, index):
            assert torch.is_inference_mode_enabled()
            self.log("rsnr", metrics.rsnr(self.fusion(*batch[:2]), batch[2]).mean())

    trainer = lightning.Trainer(accelerator="cpu", precision="bf16-mixed", logger=False, enable_progress_bar=False)
    (scores,) = trainer.test(Baseline(), DataLoader(TensorDataset(*batch)), verbose=False)
    assert scores["rsnr"] == pytest.approx(
        float(metrics.rsnr(Baseline().fusion(*batch[:2]), batch[2]).mean()), abs=1e-3
    )


@every_method
@pytest.mark.parametrize("blind", [False, True])
def test_no_tensor_is_made_on_the_default_device(batch, method, blind):
    """Stands in for a GPU: the default device is not the input's, and holds no data."""
    module = Fusion(None if blind else make_sensors(), method, seed=0)
    expected = module.fuse(batch[0][0], batch[1][0])
    with torch.device("meta"):
        result = module.fuse(batch[0][0], batch[1][0])
        assert torch.equal(result.std, expected.std)


def test_a_kernels_gradient_is_whole_after_the_blur_was_checked_without_one(batch):
    module = Fusion(make_sensors(learnable=True), "closed_form").double()
    images, kernel = [each[0].double() for each in batch[:2]], module.sensors[0][0].kernel
    assert torch.autograd.gradcheck(lambda _: module(*images)[:, 3, 3], kernel, atol=1e-4, fast_mode=True)


def test_a_batch_shares_its_sensors_matrices_only_within_a_call(batch):
    module = Fusion(make_sensors(0.5, learnable=True), "closed_form").double()
    images, kernel = [each.double() for each in batch[:2]], module.sensors[0][0].kernel
    for _ in range(2):
        together, apart = module(*images), torch.stack([module(*scene) for scene in zip(*images, strict=True)])
        torch.testing.assert_close(together, apart)
        torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), kernel) for each in (together, apart)))
        with torch.no_grad():
            kernel.copy_(kernel.square() / kernel.square().sum())
