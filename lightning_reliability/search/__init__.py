"""Searches for the design point. Each step of each costs one gradient."""

from lightning_reliability.search.carlini_wagner import carlini_wagner
from lightning_reliability.search.fmn import fmn
from lightning_reliability.search.hlrf import hlrf

# Each search with its default number of steps.
ATTACKS = {"fmn": (fmn, 100), "hlrf": (hlrf, 50), "carlini-wagner": (carlini_wagner, 240)}
