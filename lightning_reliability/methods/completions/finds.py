"""Remember the completions that have added most to p, so that later trees do not lose them."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.noise.decoding import NO_TOKEN

# So many are remembered. No tree is much wider, so more could not all be followed.
_MOST_FINDS = 128


class Finds:
    """The likeliest failures that the trees of one prompt have met.

    A guide learns only what single tokens are worth. A failure that takes one unlikely sequence
    would have to be found anew by every tree.

    Attributes:
        share_of_p: How much of the estimate so far they make up, as of the last `learn`.
    """

    def __init__(self, steps: int, device: torch.device) -> None:
        self.share_of_p = 0.0
        self._tokens = torch.empty(0, steps, dtype=torch.long, device=device)
        self._chances = torch.empty(0, dtype=torch.float64, device=device)
        # The best that were offered wait here, so that trees under way see no change.
        self._noted_tokens = self._tokens
        self._noted_chances = self._chances

    def note(self, tokens: Tensor, chances: Tensor) -> None:
        """Offer completions [rows, steps], with the model's chance of failing by way of each."""
        chances = torch.cat([self._noted_chances, chances])
        self._noted_chances, rows = chances.topk(min(_MOST_FINDS, len(chances)))
        self._noted_tokens = torch.cat([self._noted_tokens, tokens])[rows]

    def learn(self, p: float) -> None:
        """Keep the likeliest of all that were noted, given an estimate of `p`."""
        tokens, places = torch.cat([self._tokens, self._noted_tokens]).unique(
            dim=0, return_inverse=True
        )
        chances = self._chances.new_zeros(len(tokens))
        chances.scatter_reduce_(0, places, torch.cat([self._chances, self._noted_chances]), "amax")
        self._noted_tokens = self._tokens[:0]
        self._noted_chances = self._chances[:0]
        self._chances, rows = chances.topk(min(_MOST_FINDS, int((chances > 0).sum())))
        self._tokens = tokens[rows]
        found = float(self._chances.sum())
        self.share_of_p = found / max(found, p) if found else 0.0

    def ahead(self, tokens: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """Return the chances of the finds behind each completion, and each find's next token.

        The chances are [trees, width, finds], and zero where a find does not go on from there.

        Args:
            tokens: The completions up to this `step`, [trees, width, steps].
        """
        is_on_the_way = (tokens[:, :, None, :step] == self._tokens[:, :step]).all(3)
        next_tokens = self._tokens[:, step]
        is_on_the_way &= next_tokens != NO_TOKEN
        return self._chances * is_on_the_way, next_tokens.clamp(min=0)
