"""Other libraries' modules, each against plain sampling through its own validation code."""

from unittest import mock

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import timm
import torch
import transformers
from monai.data import DataLoader as MonaiLoader
from monai.data import MetaTensor, decollate_batch
from monai.inferers import sliding_window_inference
from monai.losses import DiceLoss
from monai.metrics import DiceMetric
from monai.networks.nets import UNet
from monai.transforms import AsDiscrete
from pytorch_forecasting import TemporalFusionTransformer, TimeSeriesDataSet
from pytorch_forecasting.metrics import MAE
from scipy import stats
from sklearn.datasets import load_sample_image
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy
from torchvision.transforms import v2

import lightning_reliability as lr
from known import assert_agrees_with_plain_sampling
from training import trainer


def history(module, loader, noise, flagged=0.25, **options):
    watcher = lr.ReliabilityMonitor(noise, **{"num_inputs": 4, "budget": 3200, **options})
    (logged,) = trainer(watcher).validate(module, loader, verbose=False)
    # A rare failure may be flagged, but none that plain sampling could count.
    assert not [x for x in watcher.history if x.status == "unreliable" and x.log10_lower > -3]
    assert logged["reliability/unreliable_fraction"] <= flagged
    return watcher, logged


def test_a_timm_classifier_on_bytes_with_flips():
    class Classifier(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
            self.normalize = v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
            self.accuracy = MulticlassAccuracy(1000)

        def logits(self, images):
            x = self.normalize(images.float() / 255)
            return self.net(x) + self.net(x.flip(-1))

        def validation_step(self, batch):
            self.log("accuracy", self.accuracy(self.logits(batch[0]), batch[1]))

    photo = torch.tensor(load_sample_image("flower.jpg")).permute(2, 0, 1)
    x = torch.stack([v2.Resize(48)(photo[:, 20 * n : 20 * n + 300, 150:450]) for n in range(2)])
    module = Classifier()
    y = module.logits(x).argmax(1)

    @torch.no_grad()
    def failures(std, index, draws):
        noisy = x[index] + std * torch.randn(draws, *x.shape[1:])
        return torch.cat([module.logits(part).argmax(1) for part in noisy.split(100)]) != y[index]

    levels = (2 * 1.15**step for step in range(30))
    std = next(each for each in levels if max(failures(each, at, 20).sum() for at in (0, 1)) >= 2)

    watcher, _ = history(
        module, DataLoader(TensorDataset(x, y), 2), lr.Gaussian(std), budget=1000, num_inputs=2
    )
    assert "MulticlassAccuracy" in watcher.describe()
    assert_agrees_with_plain_sampling(watcher.history, lambda *at: failures(std, *at), 300)


def test_a_causal_language_model():
    name = "distilbert/distilgpt2"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, pad_token="<|endoftext|>")
    model = transformers.AutoModelForCausalLM.from_pretrained(name).eval()
    texts = ["One, two, three, four", "A B C D E"]

    class Task(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def validation_step(self, batch):
            self.log("loss", self.model(**batch).loss, batch_size=1)

    def collate(rows):
        batch = tokenizer(rows, padding=True, return_tensors="pt")
        return {**batch, "labels": batch.input_ids.masked_fill(batch.attention_mask == 0, -100)}

    def wrong_share(index, draws):
        ids = tokenizer(texts[index], return_tensors="pt").input_ids
        with model.transformer.wte.register_forward_hook(
            lambda _, __, out: out + 0.08 * torch.randn_like(out)
        ):
            guesses = torch.cat(
                [model(ids.expand(50, -1)).logits.argmax(2) for _ in range(draws // 50)]
            )
        return (guesses[:, :-1] != ids[:, 1:]).float().mean(1)

    with torch.no_grad():
        shares = torch.stack([wrong_share(index, 100) for index in range(2)])
    limit = (
        min(x for x in shares.unique().tolist() if (shares >= x).float().mean(1).max() < 0.4) - 1e-3
    )
    watcher, logged = history(
        Task(),
        DataLoader(texts, 2, collate_fn=collate),
        lr.Gaussian(0.08),
        score=lr.PixelError(limit),
        perturb_at="model.transformer.wte",
        budget=900,
        # One of the two has p near 1e-5, beyond the reach of its 450 calls, so a flag is right.
        flagged=0.5,
        num_inputs=2,
    )
    assert logged["reliability/clean_error_rate"] == 0
    assert_agrees_with_plain_sampling(watcher.history, lambda *at: wrong_share(*at) >= limit, 400)


def test_a_monai_network_with_sliding_windows():
    def scene(count):
        centers = 8 + 16 * torch.rand(count, 2, 1, 1)
        grid = torch.stack(torch.meshgrid(*[torch.arange(32.0)] * 2, indexing="ij"))
        label = ((grid - centers).norm(dim=1, keepdim=True) < 6).long()
        return label + 0.3 * torch.randn(label.shape), label

    class Segmenter(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = UNet(2, 1, 2, (4, 8), (2,), norm="batch")
            self.loss = DiceLoss(to_onehot_y=True, softmax=True)
            self.dice = DiceMetric(include_background=False, reduction="none")

        def validation_step(self, batch):
            outputs = sliding_window_inference(batch["image"], (16, 16), 4, self.net)
            self.log("loss", self.loss(outputs, batch["label"]), batch_size=1)
            guesses = [AsDiscrete(argmax=True, to_onehot=2)(x) for x in decollate_batch(outputs)]
            masks = [AsDiscrete(to_onehot=2)(y) for y in decollate_batch(batch["label"])]
            return self.dice(guesses, masks)

    module = Segmenter()
    optimizer = torch.optim.Adam(module.parameters(), 0.02)
    for _ in range(150):
        images, labels = scene(8)
        optimizer.zero_grad()
        module.loss(module.net(images), labels).backward()
        optimizer.step()
    x, y = scene(3)
    module.eval()

    @torch.no_grad()
    def dice(index, draws):
        noisy = x[index] + 0.3 * torch.randn(draws, 1, 32, 32)
        with mock.patch.object(module, "log"):
            return module.validation_step({"image": noisy, "label": y[[index] * draws]})[:, 0]

    limit = min(float(dice(index, 200).quantile(0.03)) for index in range(3))
    module.dice.reset()
    rows = [{"image": MetaTensor(a), "label": MetaTensor(b)} for a, b in zip(x, y, strict=True)]
    score = lr.Dice(limit, include_background=False)
    watcher, _ = history(module, MonaiLoader(rows, batch_size=1), lr.Gaussian(0.3), score=score)
    assert len(module.dice.get_buffer()) == 3
    assert_agrees_with_plain_sampling(watcher.history, lambda *at: dice(*at) < limit, 1000)


@pytest.mark.filterwarnings("ignore:Attribute .* is an instance of `nn.Module`")
def test_a_pytorch_forecasting_model():
    steps = np.arange(30)
    frame = pd.concat(
        pd.DataFrame({"t": steps, "series": str(n), "value": 10 + n + np.sin(steps / 2 + n)})
        for n in range(4)
    ).reset_index(drop=True)
    data = TimeSeriesDataSet(
        frame,
        "t",
        "value",
        ["series"],
        max_encoder_length=16,
        max_prediction_length=2,
        time_varying_unknown_reals=["value"],
        predict_mode=True,
    )
    loader = data.to_dataloader(train=False, batch_size=4)
    module = TemporalFusionTransformer.from_dataset(data, hidden_size=8, loss=MAE()).eval()
    x, (y, _) = next(iter(loader))

    @torch.no_grad()
    def error(index, draws):
        copies = {name: each[[index] * draws] for name, each in x.items()}
        copies["encoder_cont"] += torch.randn_like(copies["encoder_cont"])
        return (module(copies)["prediction"][..., 0] - y[index]).abs().amax(1)

    limit = max(float(error(index, 500).quantile(0.97)) for index in range(4))
    options = {"score": lr.Tolerance(limit), "perturb": "encoder_cont"}
    # The limit is the weakest series'. An untrained network saturates before the others reach it.
    watcher, _ = history(module, loader, lr.Gaussian(1.0), flagged=0.75, budget=8000, **options)
    assert_agrees_with_plain_sampling(watcher.history, lambda *at: error(*at) >= limit)


def test_a_pretrained_vision_transformer():
    net = transformers.AutoModelForImageClassification.from_pretrained(
        "google/vit-base-patch16-224"
    )
    photo = torch.tensor(load_sample_image("flower.jpg")).permute(2, 0, 1)
    x = v2.Resize((48, 48))(photo[:, 60:380, 150:470])[None] / 127.5 - 1

    def logits(images):
        return net(images, interpolate_pos_encoding=True).logits

    @torch.no_grad()
    def failures(std, draws):
        noisy = x + std * torch.randn(draws, *x.shape[1:])
        return torch.cat([logits(part).argmax(1) for part in noisy.split(50)]) != logits(x).argmax()

    strongest = (0.3 * 0.75**step for step in range(20))
    std = next(each for each in strongest if failures(each, 30).sum() <= 2)
    result = lr.failure_probability(
        logits, x, noise=lr.Gaussian(std), estimator=lr.Auto(max_calls=500)
    )
    plain = stats.binomtest(int(failures(std, 500).sum()), 500).proportion_ci(0.999)
    assert result.status == ["ok"]
    assert plain.low <= 10 ** result.log10_upper[0]
    assert 10 ** result.log10_lower[0] <= plain.high
