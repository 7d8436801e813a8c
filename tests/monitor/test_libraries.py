"""Models that other libraries wrote, small and built from their configurations.

Each result is checked against plain sampling through the user's own code.
"""

import lightning.pytorch as pl
import pytest
import torch
import transformers
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from known import assert_agrees_with_plain_sampling
from segmentation import IGNORED, scenes, trained_unet
from training import trainer

SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 32,
}


class Task(pl.LightningModule):
    def __init__(self, model, step):
        super().__init__()
        self.model = model.eval()
        self.step = step

    def training_step(self, batch):
        return None

    def validation_step(self, batch):
        self.log("loss", self.step(self.model, batch), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


def by_keywords(model, batch):
    return model(**batch).loss


def monitored(model, step, loader, noise, **options):
    """Return the history of a monitor in `fit`, which keeps within the default budget."""
    watcher = lr.ReliabilityMonitor(noise, **{"num_inputs": 5, **options})
    run = trainer(watcher, max_epochs=1)
    run.fit(Task(model, step), DataLoader([0]), loader)
    assert run.callback_metrics["reliability/unreliable_fraction"] == 0
    return watcher.history


def copies(x, draws):
    return x.expand(draws, *x.shape)


def padded(rows, key, labels):
    mask = pad_sequence([torch.ones(len(row)).long() for row in rows], True)
    return transformers.BatchEncoding(
        {key: pad_sequence(rows, True), "attention_mask": mask, "labels": torch.stack(labels)}
    )


def test_bert_with_dynamic_padding():
    config = transformers.BertConfig(vocab_size=50, num_labels=3, initializer_range=0.2, **SIZES)
    model = transformers.BertForSequenceClassification(config).eval()
    texts = [torch.randint(1, 50, (int(length),)) for length in torch.randint(4, 9, (24,))]
    data = [(ids, model(ids[None]).logits.argmax()) for ids in texts]

    def collate(batch):
        return padded([ids for ids, _ in batch], "input_ids", [label for _, label in batch])

    def failures(index, draws):
        ids, label = data[index]
        with model.bert.embeddings.register_forward_hook(
            lambda _, __, out: out + 0.5 * torch.randn_like(out)
        ):
            return model(copies(ids, draws)).logits.argmax(1) != label

    histories = [
        monitored(
            model,
            by_keywords,
            DataLoader(data, size, collate_fn=collate),
            lr.Gaussian(0.5),
            perturb_at="model.bert.embeddings",
        )
        for size in (4, 7)
    ]
    assert histories[0] == histories[1]
    assert_agrees_with_plain_sampling(histories[0], failures)


def test_a_vision_transformer():
    config = transformers.ViTConfig(
        image_size=8, patch_size=4, num_labels=3, initializer_range=0.2, **SIZES
    )
    model = transformers.ViTForImageClassification(config).eval()
    x = torch.randn(24, 3, 8, 8)
    y = model(x).logits.argmax(1)
    loader = DataLoader([{"pixel_values": a, "labels": b} for a, b in zip(x, y, strict=True)], 8)

    def failures(index, draws):
        return model(x[index] + 0.4 * torch.randn(draws, 3, 8, 8)).logits.argmax(1) != y[index]

    assert_agrees_with_plain_sampling(
        monitored(model, by_keywords, loader, lr.Gaussian(0.4)), failures
    )


def test_audio_clips_of_different_lengths():
    config = transformers.Wav2Vec2Config(
        conv_dim=(8, 8),
        conv_kernel=(8, 4),
        conv_stride=(4, 2),
        feat_extract_norm="layer",
        do_stable_layer_norm=True,
        num_conv_pos_embeddings=4,
        num_conv_pos_embedding_groups=2,
        classifier_proj_size=8,
        num_labels=3,
        initializer_range=0.2,
        **SIZES,
    )
    model = transformers.Wav2Vec2ForSequenceClassification(config).eval()
    clips = [torch.randn(int(length)) for length in 20 * torch.randint(3, 7, (24,))]
    data = [(clip, model(clip[None]).logits.argmax()) for clip in clips]

    def collate(batch):
        return padded([clip for clip, _ in batch], "input_values", [label for _, label in batch])

    def failures(index, draws):
        clip, label = data[index]
        return model(clip + 0.3 * torch.randn(draws, len(clip))).logits.argmax(1) != label

    history = monitored(
        model, by_keywords, DataLoader(data, 6, collate_fn=collate), lr.Gaussian(0.3)
    )
    assert len({len(clips[record.index]) for record in history}) > 1
    assert_agrees_with_plain_sampling(history, failures)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 12, batch_first=True)
        self.head = nn.Linear(12, 3, bias=False)

    def forward(self, x, lengths):
        return self.head(self.lstm(pack_padded_sequence(x, lengths.cpu(), True))[1][0][-1])


def test_an_lstm_with_packed_sequences_sorted_by_length():
    model = Recurrent()
    series = [
        torch.randn(length, 4) for length in sorted(torch.randint(4, 12, (24,)).tolist())[::-1]
    ]
    data = [(x, model(x[None], torch.tensor([len(x)])).argmax()) for x in series]

    def collate(batch):
        xs, ys = zip(*batch, strict=True)
        return pad_sequence(xs, True), torch.tensor(list(map(len, xs))), torch.stack(ys)

    def failures(index, draws):
        x, label = data[index]
        return (
            model(x + 0.4 * torch.randn(draws, *x.shape), torch.full((draws,), len(x))).argmax(1)
            != label
        )

    def step(model, batch):
        return cross_entropy(model(batch[0], batch[1]), batch[2])

    loader = DataLoader(data, 8, collate_fn=collate)
    assert_agrees_with_plain_sampling(monitored(model, step, loader, lr.Gaussian(0.4)), failures)


class Tabular(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(5, 3)
        self.layers = nn.Sequential(nn.Linear(20, 24), nn.ReLU(), nn.Linear(24, 3))

    def forward(self, categories, numbers):
        return self.layers(torch.cat([self.embed(categories).flatten(1), numbers], 1))


def test_a_table_with_categories_beside_numbers():
    model = Tabular()
    categories = torch.randint(5, (40, 2))
    numbers = torch.randn(40, 14)
    y = model(categories, numbers).argmax(1)

    def failures(index, draws):
        noisy = numbers[index] + 0.5 * torch.randn(draws, 14)
        return model(copies(categories[index], draws), noisy).argmax(1) != y[index]

    def step(model, batch):
        return cross_entropy(model(*batch[:2]), batch[2])

    loader = DataLoader(TensorDataset(categories, numbers, y), 16)
    assert_agrees_with_plain_sampling(monitored(model, step, loader, lr.Gaussian(0.5)), failures)


@pytest.mark.parametrize("kind", ["pixels", pytest.param("dice", marks=pytest.mark.slow)])
def test_a_unet_with_ignored_pixels_within_the_default_budget(kind):
    model = trained_unet(32, steps=80)
    x, y = scenes(3, 64)

    def badness(index, draws):
        noisy = x[index] + 0.06 * torch.randn(draws, 1, 64, 64)
        labelled = y[index] != IGNORED
        guess = torch.cat([model(part).argmax(1) for part in noisy.split(100)])[:, labelled]
        truth = y[index][labelled]
        if kind == "pixels":
            return (guess != truth).float().mean(1)
        dice = [
            2 * ((guess == c) & (truth == c)).sum(1) / ((guess == c).sum(1) + (truth == c).sum())
            for c in truth.unique()
        ]
        return -sum(dice) / len(dice)

    with torch.no_grad():
        # The weakest input then fails about once in fifty.
        limit = max(float(badness(index, 200).quantile(0.98)) for index in range(3))
    score = lr.PixelError(limit, IGNORED) if kind == "pixels" else lr.Dice(-limit, IGNORED)

    def step(model, batch):
        return cross_entropy(model(batch[0]), batch[1], ignore_index=IGNORED)

    loader = DataLoader(TensorDataset(x, y), 2)
    history = monitored(model, step, loader, lr.Gaussian(0.06), score=score, num_inputs=3)
    assert sum(record.calls for record in history) <= 3 * 800
    assert_agrees_with_plain_sampling(history, lambda *given: badness(*given) >= limit, draws=1500)
