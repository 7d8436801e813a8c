"""Every estimator, noise and feature on stand-ins for CUDA and MPS, and on real ones too."""

import math
from functools import partial

import lightning
import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torchmetrics.classification import BinaryAccuracy

import lightning_reliability as lr
from evaluating import batches
from known import log10_tail
from language import every_completion, log10_chance, piece_tokenizer, transformer
from lightning_reliability.estimators import ESTIMATORS
from stand_in import Allocator, stand_in, trainer_options
from stepping import Bare, rows
from training import KEY, Module, fit, loader, monitor, trainer

NOISE = lr.Gaussian(1.0)


def logits(x):
    margin = 2.5 + x.flatten(1).sum(1) / 4
    return torch.stack([margin, 0 * margin, 0 * margin - 30], 1)


def inputs(device, copies=1):
    """Return inputs and labels. One in three is far below any floor, and ends at another time."""
    x = torch.tensor([0.0, 9.0, 0.0])[:, None].repeat(copies, 16)
    return x.to(device), torch.zeros(len(x), dtype=torch.long).to(device)


SMALL = {
    "ams": lr.AMS(num_particles=128, mcmc_steps=10),
    "last-particle": lr.LastParticle(num_particles=48, mcmc_steps=8),
    "smc": lr.TemperedSMC(num_particles=64),
    "pi-mais": lr.PIMAIS(num_chains=64, iterations=10),
    "chain": lr.Auto(max_calls=260),
}


@pytest.mark.parametrize("name", {**ESTIMATORS, **SMALL})
def test_every_estimator(name, gpu):
    result = lr.failure_probability(
        logits, *inputs(gpu, 4), noise=NOISE, estimator=SMALL.get(name, name), p_min=1e-4
    )
    means = result.log10_p.view(4, 3).mean(0)
    assert means[::2].tolist() == pytest.approx([log10_tail(2.5)] * 2, abs=0.6)
    assert (result.counterexamples.device.type, result.log10_p.device.type) == (gpu.type, "cpu")


@pytest.mark.parametrize("estimator", ["auto", SMALL["chain"]])
@pytest.mark.parametrize(
    "noise",
    [
        lr.Uniform(1.7, (-1, 10), "clip"),
        lr.Uniform(1.7),
        lr.Gaussian(1.0, (-3, 10), "truncate"),
        lr.Laplace(0.7, (-3, 10)),
        lr.UniformBall(4.0),
        lr.Nataf(Normal(0.0, 1.0), torch.eye(16) * 0.98 + 0.02),
        lr.CustomNoise(lambda u, x: x + u),
    ],
)
def test_every_noise(noise, estimator, gpu):
    there, here = (
        lr.failure_probability(
            logits, *inputs(device, 8), noise=noise, estimator=estimator, p_min=1e-8
        )
        .log10_p.view(8, 3)
        .mean(0)
        for device in (gpu, "cpu")
    )
    assert there.tolist() == pytest.approx(here.tolist(), abs=0.6)


@pytest.mark.parametrize("estimator", ["auto", SMALL["chain"]])
def test_close_rivals_among_many_features(estimator, gpu):
    def rivals(x):
        return torch.cat([0 * x[:, :1], x.view(-1, 2, 49).sum(2) / 7 - 4], 1)

    x = torch.zeros(8, 98).to(gpu)
    result = lr.failure_probability(rivals, x, noise=NOISE, estimator=estimator)
    assert result.log10_p.mean().item() == pytest.approx(log10_tail(4) + 0.3, abs=0.5)


@pytest.mark.parametrize(
    ("score", "model", "targets"),
    [
        (None, lambda x: logits(x)[:, 0].sigmoid(), torch.ones(3)),
        (lr.TopK(1), logits, None),
        (lr.MultiLabel(), lambda x: logits(x)[:, ::2].sigmoid(), None),
        (lr.Tolerance(3.0), logits, None),
        (lr.PixelError(0.1), lambda x: (x + 2).view(-1, 1, 4, 4), torch.ones(3, 4, 4)),
        pytest.param(
            lr.Dice(0.95), lambda x: (x + 2).view(-1, 1, 4, 4), None, marks=pytest.mark.slow
        ),
    ],
)
def test_every_score(score, model, targets, gpu):
    options = {"noise": NOISE, "score": score, "estimator": lr.Auto(max_calls=1000), "p_min": 1e-8}
    there, here = (
        lr.failure_probability(model, inputs(device)[0], targets, **options)
        for device in (gpu, "cpu")
    )
    assert there.log10_p[0].item() == pytest.approx(here.log10_p[0].item(), abs=0.8)


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding.from_pretrained(torch.zeros(5, 4))

    def forward(self, ids, gain):
        return logits(self.embed(ids) * gain[:, None, None])


def test_several_inputs_noise_at_a_layer_and_the_other_entry_points(gpu):
    model = Embedded().to(gpu)
    parts = (torch.ones(2, 4).long().to(gpu), torch.ones(2).to(gpu))
    options = {"noise": NOISE, "perturb_at": "embed"}
    metric = lr.FailureProbability(**options).to(gpu)
    metric.update(model, parts)
    assert float(metric.compute()["mean_log10_p"]) == pytest.approx(log10_tail(2.5), abs=0.2)
    assert lr.certify(model, parts, p_critical=0.1, mcmc_steps=8, **options).certified.all()
    scale = lr.critical_scale(model, parts, p_critical=10 ** log10_tail(5), **options).scale
    assert scale.tolist() == pytest.approx([0.5, 0.5], abs=0.05)


def test_the_monitor_with_its_survey_and_report(gpu):
    class Normalising(Module):
        def validation_step(self, batch, batch_idx):
            nn.functional.cross_entropy(self(2 * batch[0]), batch[1])

    results = []
    watcher = monitor(num_inputs=12, budget=8000, save_counterexamples=True)
    for options in ({}, trainer_options(gpu)):
        torch.manual_seed(0)
        results += trainer(watcher, **options).validate(Normalising(), loader(), verbose=False)
    assert results[1][KEY] == pytest.approx(results[0][KEY], abs=0.2)
    assert results[1]["reliability/unreliable_fraction"] == 0
    assert "data:image/png" in watcher.report("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "message",
    [
        "FIND was unable to find an engine to execute this computation",
        "GET was unable to find an engine to execute this computation",
        "cuDNN error: CUDNN_STATUS_NOT_SUPPORTED",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "Invalid buffer size: 18.00 GB",
    ],
)
def test_each_way_to_say_that_memory_ran_out(message):
    def model(x):
        if len(x) > 9:
            raise RuntimeError(message)
        return logits(x)

    result = lr.failure_probability(model, *inputs("cpu"), noise=NOISE)
    assert result.log10_p[0].item() == pytest.approx(log10_tail(2.5), abs=0.3)


@pytest.mark.parametrize(
    "estimator", ["auto", lr.Auto(max_calls=1000), lr.MonteCarlo(num_samples=1000)]
)
@pytest.mark.parametrize("share", [0.5, 0.2])
def test_memory_may_run_out_anywhere(estimator, share):
    def run(limit):
        with Allocator(limit) as allocator:
            result = lr.failure_probability(
                lambda x: 2 + x.sum(1) / 24,
                torch.zeros(16, 576),
                noise=NOISE,
                estimator=estimator,
                batch_size=512,
            )
        return allocator, result

    allocator, result = run(share * run(math.inf)[0].peak)
    assert allocator.failures
    assert result.log10_p.mean().item() == pytest.approx(log10_tail(2), abs=0.15)


def test_the_monitor_remembers_the_size_that_fits():
    failures = []

    def forward(module, x):
        if len(x) > 20:
            failures.append((module.trainer.sanity_checking, module.current_epoch))
            raise torch.OutOfMemoryError("out of memory")
        return module(x)

    assert fit(monitor(forward=forward), max_epochs=3).callback_metrics[KEY] < -1
    assert {epoch for _, epoch in failures} == {0}


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_first_batch_is_sized_by_activations_and_free_memory(kind):
    sizes = []

    def wide(x):
        sizes.append(len(x))
        return logits(x) + x.repeat(1, 2**12).square().mean(1, keepdim=True)

    with stand_in(kind, free_bytes=2**25) as device:
        lr.failure_probability(wide, *inputs(device), noise=NOISE)
    assert 16 <= max(sizes) <= 2**25 // (2 * 16 * 2**12 * 4)


@pytest.mark.parametrize("batch_size", [None, 10**6])
def test_no_call_has_65536_rows(batch_size, gpu):
    sizes = []

    def model(x):
        sizes.append(len(x))
        return logits(x)

    lr.failure_probability(
        model,
        *inputs(gpu),
        noise=NOISE,
        estimator=lr.MonteCarlo(num_samples=70_000),
        batch_size=batch_size,
    )
    assert 30_000 < max(sizes) < 2**16


def test_cudnn_does_not_search_and_tf32_is_left_alone(monkeypatch, request):
    cudnn = torch.backends.cudnn
    flags = set()
    monkeypatch.setattr(cudnn, "benchmark", True)
    monkeypatch.setattr(cudnn, "deterministic", True)
    request.addfinalizer(partial(setattr, cudnn.conv, "fp32_precision", cudnn.conv.fp32_precision))
    cudnn.conv.fp32_precision = "ieee"

    def recurrent(x):
        if x.requires_grad and cudnn.enabled:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        flags.add((cudnn.benchmark, cudnn.deterministic, cudnn.conv.fp32_precision))
        return logits(x)

    with stand_in("cuda") as device:
        result = lr.failure_probability(recurrent, *inputs(device), noise=NOISE, estimator="fosm")
    assert result.log10_p[0].item() == pytest.approx(log10_tail(2.5), abs=0.01)
    assert flags == {(False, True, "ieee")}
    assert (cudnn.enabled, cudnn.benchmark) == (True, True)


def test_the_metric_inside_a_compiled_module_compiles_nothing_of_ours():
    graphs = []

    class Measuring(nn.Module):
        def __init__(self):
            super().__init__()
            self.metric = lr.FailureProbability(NOISE)

        def forward(self, x):
            self.metric.update(logits, x)
            return self.metric(logits, x + 0)

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(Measuring(), backend=backend)
    figures = compiled(torch.zeros(2, 16))
    assert figures["mean_log10_p"].item() == pytest.approx(log10_tail(2.5), abs=0.2)
    assert len(graphs) <= 2


@pytest.mark.parametrize("hidden", [False, True])
def test_fabric_in_bfloat16_keeps_its_gradients(hidden):
    layer = nn.Linear(16, 1)
    nn.init.constant_(layer.weight, 0.25)
    nn.init.constant_(layer.bias, 4)
    wrapped = lightning.Fabric(accelerator="cpu", precision="bf16-mixed").setup(layer)
    result = lr.failure_probability(
        (lambda x: wrapped(x)) if hidden else wrapped, torch.zeros(4, 16), noise=NOISE
    )
    assert result.log10_p.mean().item() == pytest.approx(log10_tail(4), abs=0.2)
    assert result.calls.max() < 3000
    with pytest.raises(RuntimeError, match="fabric.backward"):
        wrapped(torch.zeros(1, 16)).sum().backward()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_behind_float_outputs(dtype, device):
    """The layer's sums depend on the size of the batch, as those of cuBLAS do."""

    class Halving(nn.Linear):
        def forward(self, x):
            parts = 1 if len(x) > 2 else 2
            pairs = zip(x.chunk(parts, 1), self.weight.chunk(parts, 1), strict=True)
            return (sum(nn.functional.linear(*pair) for pair in pairs) + self.bias).float()

    layer = Halving(16, 1).to(device)
    nn.init.constant_(layer.weight, 0.25)
    nn.init.constant_(layer.bias, 4)
    with torch.autocast(device.type, dtype):
        result = lr.failure_probability(layer, torch.zeros(8, 16, device=device), noise=NOISE)
    assert result.log10_p.mean().item() == pytest.approx(log10_tail(4), abs=0.15)
    assert set(result.status) == {"ok"}


@pytest.mark.parametrize("noise", [lr.Gaussian([0.0] + [1.0] * 16), lr.Gaussian(0.2, (-3, 3))])
def test_no_value_reaches_the_model_that_the_noise_could_not_give(noise):
    sizes = []

    def model(x):
        sizes.append(x[:, 0].abs().max().item())
        return (x[:, 1:].sum(1) / 4 + 4).sigmoid()

    lr.failure_probability(model, torch.zeros(2, 17), noise=noise, p_min=1e-6)
    assert max(sizes) <= (0 if noise.bounds is None else 3)


def test_images_go_channels_last_unless_the_model_refuses():
    conv = nn.Conv2d(3, 2, 4)
    formats = set()

    def model(x, refuses):
        formats.add((refuses, x.is_contiguous()))
        return conv(x).flatten(1) + (0 * x.view(len(x), -1).sum() if refuses else 0)

    x = torch.randn(2, 3, 4, 4)
    results = [
        lr.failure_probability(partial(model, refuses=refuses), x, noise=NOISE, estimator="fosm")
        for refuses in (False, True)
    ]
    assert (False, False) in formats
    assert results[0].log10_p.tolist() == pytest.approx(results[1].log10_p.tolist(), abs=1e-4)


@pytest.mark.parametrize(
    "noise",
    [
        lr.Laplace(0.1),
        lr.Shot(50.0),
        lr.Impulse(0.2),
        lr.Missing(0.3),
        lr.Gaussian(0.1, (0, 1), "truncate"),
        lr.UniformBall(0.5),
    ],
)
def test_samples_are_made_for_any_device(noise, gpu):
    x = torch.full((2000, 16), 0.5)
    spread = noise.sample(x).std().item()
    for noisy in (
        noise.sample(x.to(gpu)),
        lr.tilted_sample(logits, x.to(gpu), noise=noise, p_target=0.5),
    ):
        assert noisy.device.type == gpu.type
        assert noisy.cpu().std().item() == pytest.approx(spread, rel=0.1)
    assert lr.tilted_sample(logits, x.to(gpu), noise=noise).device.type == gpu.type


def test_a_metric_confirms_the_rule_on_any_device(gpu):
    def step(self, batch):
        self.binary.update(self.net(batch[0]).argmax(1), batch[1])

    module = Bare(step)
    module.binary = BinaryAccuracy(validate_args=False)
    watcher = lr.ReliabilityMonitor(NOISE, num_inputs=2, budget=4000)
    trainer(watcher, **trainer_options(gpu)).validate(module, batches(*rows()), verbose=False)
    assert "confirmed by `binary`" in watcher.describe()


@pytest.mark.parametrize(
    "score", [lr.Says("cabc"), lambda texts, _: [text.count(" ") - 2.5 for text in texts]]
)
def test_sampling(score, gpu):
    model = transformer(sharpness=5)
    noise = lr.Sampling(piece_tokenizer(), 3)
    truth = log10_chance(
        every_completion(model, "ab", noise), lambda text: score([text], None)[0] > 0
    )
    result = lr.failure_probability(model.to(gpu), ["ab", "ab"], noise=noise, score=score)
    assert result.log10_p.tolist() == pytest.approx([truth] * 2, abs=0.1)
