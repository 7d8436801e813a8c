"""Evaluate a pretrained sentiment model under typos, and write the report.

It needs transformers.
"""

import argparse
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_reliability import Typos, evaluate

REVIEWS = [
    ("The plot drags, and the jokes fall flat.", 0),
    ("A warm and clever film that I would gladly see again.", 1),
    ("I left before the end.", 0),
    ("The acting is superb.", 1),
    ("Two hours of noise with nothing to say.", 0),
    ("Slow at first, but it rewards your patience.", 1),
    ("Not even the music could save it.", 0),
    ("My children laughed from start to finish.", 1),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model", default="distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    )
    parser.add_argument("--rate", type=float, default=0.02, help="a word's chance of a typo")
    parser.add_argument("--budget", type=int, default=4000, help="in calls")
    parser.add_argument("--out", type=Path, default=Path("runs/typos.html"))
    args = parser.parse_args()

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = AutoModelForSequenceClassification.from_pretrained(args.model)

    def collate(rows: list[tuple[str, int]]) -> dict[str, torch.Tensor]:
        texts, labels = zip(*rows, strict=True)
        encoded = tokenizer(list(texts), padding=True, return_tensors="pt")
        return {**encoded, "labels": torch.tensor(labels)}

    loader = DataLoader(REVIEWS, 8, collate_fn=collate)
    result = evaluate(model, loader, Typos(tokenizer, args.rate), budget=args.budget)
    print(result)
    print(f"Report: {result.report(args.out, ['negative', 'positive'])}")


if __name__ == "__main__":
    main()
