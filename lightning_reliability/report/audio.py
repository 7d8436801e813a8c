"""A speech model's input and its counterexample, as clips that a page can play."""

from __future__ import annotations

import base64
import io
import wave

import torch
from torch import Tensor

# Fewer values are features and no sound. More would make the page too large.
_FEWEST_SAMPLES, _MOST_SAMPLES = 1000, 2**19


def clips(clean: Tensor, failing: Tensor | None) -> list[Tensor]:
    """Both at one volume; none unless they have one channel."""
    mono = clean.is_floating_point() and clean.numel() == max(clean.shape, default=0)
    if failing is None or not mono or clean.numel() < _FEWEST_SAMPLES:
        return []
    both = torch.stack([clean.flatten(), failing.flatten()]).float().nan_to_num()[:, :_MOST_SAMPLES]
    return list(both / both.abs().max().clamp(min=1e-12))


def wav_url(clip: Tensor, sample_rate: int) -> str:
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((1, 2, sample_rate, 0, "NONE", ""))
        file.writeframes((32_767 * clip).round().short().numpy().tobytes())
    return "data:audio/wav;base64," + base64.b64encode(buffer.getvalue()).decode()
