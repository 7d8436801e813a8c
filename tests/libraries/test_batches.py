"""Batches that real tokenizers, processors and pipelines make, rebuilt under noise."""

import albumentations
import pytest
import torch
import transformers
from scipy import stats
from sklearn.datasets import load_sample_image
from torch.utils.data import DataLoader

import lightning_reliability as lr

QUESTIONS = ["how do bees make honey", "what is the capital of France"]
ANSWERS = ["Bees gather nectar and fan it until it thickens.", "Paris, of course."]


def swapped(word):
    return [word[1] + word[0] + word[2:]] if len(word) > 3 else []


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "name", ["distilbert/distilgpt2", "FacebookAI/roberta-base", "google-t5/t5-small"]
)
def test_the_model_gets_what_the_tokenizer_makes_of_the_misspelt_text(name, side):
    tokens, seen = transformers.AutoTokenizer.from_pretrained(name, padding_side=side), set()
    tokens.pad_token = tokens.pad_token or tokens.eos_token

    def model(input_ids, attention_mask):
        rising = attention_mask.diff() * (1 if side == "left" else -1)
        assert (rising >= 0).all()
        rows = zip(input_ids, attention_mask.bool(), strict=True)
        seen.update(tuple(ids[kept].tolist()) for ids, kept in rows)
        return torch.tensor([1.0, 0.0]).repeat(len(input_ids), 1)

    batch = tokens(["two dogs ran", "a very long day out"], padding=True, return_tensors="pt")
    noise, estimator = lr.Typos(tokens, 0.3, swapped), lr.Auto(max_calls=200)
    lr.failure_probability(model, dict(batch), torch.zeros(2), noise=noise, estimator=estimator)
    texts = ["two dogs ran", "two odgs ran"]
    texts += [f"a {a} {b} day out" for a in ("very", "evry") for b in ("long", "olng")]
    assert seen == set(map(tuple, tokens(texts).input_ids))


def test_a_model_of_sentence_pairs_against_typing_by_hand():
    name, rate = "cross-encoder/ms-marco-MiniLM-L6-v2", 0.1
    tokens = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name).eval()

    def typed(text):
        words = text.replace(".", " .").replace(",", " ,").split()
        return " ".join(swapped(x)[0] if swapped(x) and torch.rand(()) < rate else x for x in words)

    def relevance(question, answer, draws):
        pairs = [(typed(question), typed(answer)) for _ in range(draws)]
        with torch.no_grad():
            return model(**tokens(pairs, padding=True, return_tensors="pt")).logits[:, 0]

    for pair in zip(QUESTIONS, ANSWERS, strict=True):
        limit = float(relevance(*pair, 100).quantile(0.1)) - 0.01
        ours = lr.failure_probability(
            model,
            dict(tokens([pair], return_tensors="pt")),
            noise=lr.Typos(tokens, rate, swapped),
            score=lambda outputs, _, limit=limit: limit - outputs.logits[:, 0],
            estimator=lr.Auto(max_calls=400),
        )
        failures = int((relevance(*pair, 1000) <= limit).sum())
        theirs = stats.binomtest(failures, 1000).proportion_ci(0.999)
        assert theirs.low <= 10 ** ours.log10_upper.item()
        assert 10 ** ours.log10_lower.item() <= theirs.high


def test_a_padded_batch_of_detr_s_processor_keeps_its_objects():
    name, photo = "facebook/detr-resnet-50", load_sample_image("flower.jpg")
    processor = transformers.AutoImageProcessor.from_pretrained(name, do_resize=False)
    model = transformers.AutoModelForObjectDetection.from_pretrained(name).eval()
    photos = [photo[::6, ::6].copy(), photo[::6, 100:540:6].copy()]
    batch = dict(processor(photos, return_tensors="pt"))
    assert not batch["pixel_mask"].all()
    with torch.no_grad():
        outputs = model(**batch)
    scores, labels = outputs.logits.softmax(2)[..., :-1].max(2)
    batch["labels"] = [
        {"class_labels": labels[row, [best]], "boxes": outputs.pred_boxes[row, [best]]}
        for row, best in enumerate(scores.argmax(1).tolist())
    ]
    data = DataLoader([0], collate_fn=lambda _: batch)
    score = lr.MissedObject(0.5 * float(scores.amax(1).min()), iou=0.95)
    result = lr.evaluate(model, data, lr.Gaussian(1e-5), score=score, budget=300, num_inputs=1)
    assert result.figures()["images_without_objects"] == 0
    assert result.figures()["clean_error_rate"] == 0


def test_albumentations_under_masks():
    images = torch.rand(8, 3, 32, 32)

    def evaluated(*steps):
        return lr.evaluate(
            lambda x: torch.stack([0.5 - x[:, 0], x[:, 0] - 0.5], 1),
            (images, (images[:, 0] > 0.5).long()),
            lr.Augmentation(albumentations.Compose(steps)),
            score=lr.PixelError(0.2),
            num_inputs=4,
            budget=1500,
        )

    grain = albumentations.GaussNoise((0.01, 0.02), p=1)
    assert evaluated(grain).figures()["population_error_rate"] < 0.02
    with pytest.warns(lr.ReliabilityWarning, match="moves pixels"):
        evaluated(grain, albumentations.HorizontalFlip())
