"""What a real GPU would refuse, or be kept waiting by, shown on a CPU."""

import pytest
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from known import estimate, log10_tail, plane, zigzag
from lightning_reliability.estimators import ESTIMATORS
from training import KEY, Module, trainer

# From the documentation of `torch.use_deterministic_algorithms`.
REFUSED = """avg_pool3d_backward _adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward
    adaptive_max_pool2d_backward upsample_linear1d_backward upsample_bilinear2d_backward
    upsample_bicubic2d_backward upsample_trilinear3d_backward reflection_pad1d_backward
    reflection_pad2d_backward reflection_pad3d_backward nll_loss2d_forward put put_ histc
    grid_sampler_2d_backward grid_sampler_3d_backward median.dim nanmedian.dim"""


class Deterministic(TorchDispatchMode):
    """Raises on the operations that CUDA refuses when it must be deterministic."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.split(".")[0]
        if (
            {name, func.__name__} & set(REFUSED.split())
            or (name == "cumsum" and args[0].is_floating_point())
            or (name == "bincount" and len(args) > 1 and args[1] is not None)
            or (name.startswith("scatter_reduce") and "prod" in args[4:])
        ):
            raise RuntimeError(f"{name} does not have a deterministic implementation")
        return func(*args, **(kwargs or {}))


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    with Deterministic():
        yield
    torch.use_deterministic_algorithms(False)


def two_modes(score):
    return lambda x: score(x)[:, None] * torch.tensor([1.0, 2.0]) - torch.tensor([0.0, 30.0])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_estimator_uses_a_refused_operation(name, deterministic):
    small = {"ams": {"mcmc_steps": 3}, "last-particle": {"num_particles": 16, "mcmc_steps": 3}}
    estimator = type(lr.estimators.resolve_estimator(name))(**small.get(name, {}))
    result = estimate(two_modes(plane(1.5)), 16, estimator)
    assert result.log10_p.item() == pytest.approx(log10_tail(1.5), abs=0.6)


@pytest.mark.parametrize(
    ("score", "dim", "noise"),
    [
        pytest.param(plane(4), 80, None, id="tilts"),
        pytest.param(zigzag(3, 220)[0], 220, None, id="chain"),
        pytest.param(lambda x: plane(4)(x) ** 3, 20, None, id="by order"),
        pytest.param(torch.no_grad()(plane(2)), 20, None, id="subset"),
        pytest.param(plane(-0.5), 80, lr.Shot(5.0), id="shot"),
        pytest.param(lambda x: 8.5 - x.sum(1), 12, lr.Missing(0.05), id="strata"),
        pytest.param(lambda x: 29.5 - x.sum(1), 40, lr.Missing(0.1), id="sparse"),
    ],
)
def test_no_method_of_the_default_uses_a_refused_operation(score, dim, noise, deterministic):
    center = 0.0 if noise is None else 1.0
    result = estimate(two_modes(score), dim, lr.Auto(max_calls=500), 2, noise, center)
    assert "ok" in result.status


def test_a_noise_whose_gradient_is_refused_is_followed_without_it(deterministic):
    noise = lr.Compose([lr.Affine(degrees=10), lr.Gaussian(1.0)])
    result = lr.failure_probability(
        lambda x: 2 + x.flatten(1).sum(1) / 5,
        torch.zeros(4, 1, 5, 5),
        noise=noise,
        estimator=lr.Auto(max_calls=1000),
    )
    assert result.log10_p.mean().item() == pytest.approx(log10_tail(2), abs=0.3)


class Margin(Module):
    """A module that is four standard deviations from failure. Its rows of weights are alike."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 2)
        self.modes = set()
        nn.init.constant_(self.layer.weight, 0.125)
        nn.init.constant_(self.layer.bias, 2)

    def configure_model(self):
        if isinstance(self.trainer.strategy, ModelParallelStrategy):
            fully_shard(self.layer, mesh=self.device_mesh["data_parallel"])

    def forward(self, x):
        return self.layer(x).sum(1, keepdim=True) * torch.tensor([1.0, 0.0])

    def on_validation_start(self):
        self.modes.add(torch.is_inference_mode_enabled())

    def validation_step(self, batch, batch_idx):
        nn.functional.cross_entropy(self(batch[0]), batch[1])


class Launched(LightningEnvironment):
    creates_processes_externally = True


@pytest.mark.parametrize("strategy", [DDPStrategy, ModelParallelStrategy])
def test_under_a_backend_that_keeps_inference_mode(strategy, monkeypatch, request):
    """NCCL keeps it and Gloo does not. The fake group answers for rank 1 as rank 0 did."""
    torch.distributed.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    request.addfinalizer(torch.distributed.destroy_process_group)
    monkeypatch.setattr(torch.distributed, "is_gloo_available", lambda: False)
    data = DataLoader(TensorDataset(torch.zeros(2, 16), torch.zeros(2).long()))
    module = Margin()
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=1, survey=0)
    sizes = {} if strategy is DDPStrategy else {"data_parallel_size": 2, "tensor_parallel_size": 1}
    run = trainer(watcher, strategy=strategy(**sizes), devices=2, plugins=[Launched()])
    (logged,) = run.validate(module, data, verbose=False)
    assert module.modes == {strategy is DDPStrategy}
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.2)
    assert logged["reliability/calls"] < 2000  # So it had gradients.


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.LSTM(32, 32, batch_first=True)

    def forward(self, x):
        return self.layer(x)[0]


@pytest.mark.parametrize(
    ("layer", "operations"),
    [
        (Recurrent, 400 * 16 * 32**2),
        (lambda: nn.TransformerEncoderLayer(32, 2, 32, batch_first=True), 4 * 400**2 * 32),
    ],
)
@pytest.mark.parametrize("frozen", [False, True])
def test_the_default_budget_counts_recurrence_and_attention(layer, operations, frozen, monkeypatch):
    monkeypatch.setattr(
        "lightning_reliability.engine.inputs.budget.AUTO_OPERATIONS", 900 * operations
    )
    network = nn.Sequential(layer(), nn.Flatten(), nn.Linear(400 * 32, 2)).eval()
    model = torch.no_grad()(lambda x: network(x.detach())) if frozen else network
    x = torch.randn(4, 400, 32)
    with pytest.warns(lr.ReliabilityWarning, match=r"the default keeps to (8\d\d|900) calls"):
        lr.evaluate(model, (x, network(x).argmax(1)), lr.Gaussian(0.3), progress_bar=False)


def test_one_validation_makes_few_passes():
    """The weakest inputs and every retry share the passes of the panel's chains."""
    score, dim, _ = zigzag(7, 220)
    widths = []

    class Rough(Module):
        def forward(self, x):
            widths.append(len(x))
            return -score(x)[:, None] * torch.tensor([1.0, 0.0])

        def validation_step(self, batch, batch_idx):
            nn.functional.cross_entropy(self(batch[0]), batch[1])

    data = DataLoader(TensorDataset(torch.randn(200, dim), torch.zeros(200).long()), 200)
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=16, budget=12_800)
    (logged,) = trainer(watcher).validate(Rough(), data, verbose=False)
    assert logged["reliability/unreliable_fraction"] <= 0.1
    assert len(widths) < 500
