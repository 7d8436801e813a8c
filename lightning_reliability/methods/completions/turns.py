"""Keep the likeliest rare turns that no completion has followed, for scouts to try."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.noise.decoding import NO_TOKEN

# So many are kept, which is more than the scouts of a large budget try in one round.
_MOST_TURNS = 512
# What a tree has taken at this chance or more is no rare turn, and counts as tried.
_COMMON_CHANCE = 0.03
# A token that has been tried after another one counts only this much, so new tokens come first.
_WORTH_OF_A_REPEAT = 1e-3
# A turn's weight counts times this power of the steps that are left, since a lead-in needs room.
_POWER_OF_THE_ROOM = 3


class UntriedTurns:
    """Pairs of tokens, each with the completion in which it had the most weight.

    A model that has learnt a text by heart often says it after a lead-in of its own, which starts
    with one unlikely token and is then all but certain. Nothing on the way shows where it leads.
    """

    def __init__(self, vocabulary: int, steps: int, device: torch.device) -> None:
        self._is_tried = torch.zeros(vocabulary, dtype=torch.bool, device=device)
        self._tried_pairs = torch.empty(0, dtype=torch.long, device=device)
        self._heaviest = torch.zeros(vocabulary, dtype=torch.float64, device=device)
        # Each path ends in its pair, and has `NO_TOKEN` after it.
        self._paths = torch.empty(0, steps, dtype=torch.long, device=device)
        self._pairs = torch.empty(0, dtype=torch.long, device=device)
        self._weights = torch.empty(0, dtype=torch.float64, device=device)

    @property
    def has_a_new_token(self) -> bool:
        """Whether some token has had a chance, and was never tried."""
        return not bool(self._is_tried[self._pairs % len(self._is_tried)].all())

    def offer(self, tokens: Tensor, step: int, next_weights: Tensor) -> None:
        """Take note of the weights [rows, vocabulary] after the `tokens` [rows, steps]."""
        weights, rows = next_weights.max(0)
        worth = torch.where(self._is_tried, _WORTH_OF_A_REPEAT * weights, weights)
        turns = worth.topk(min(_MOST_TURNS, len(worth))).indices
        paths = tokens[rows[turns]]
        paths[:, step] = turns
        weights *= (tokens.shape[1] - step - 1) ** _POWER_OF_THE_ROOM
        self._heaviest = self._heaviest.maximum(weights)

        self._paths = torch.cat([self._paths, paths])
        self._pairs = torch.cat([self._pairs, self._pairs_at(step, paths)])
        self._weights = torch.cat([self._weights, weights[turns]])
        self._keep_the_best()

    def rule_out(self, tokens: Tensor, step: int) -> None:
        """Take note that the `tokens` [rows, steps] have been tried at this `step`."""
        pairs = self._pairs_at(step, tokens)
        self._tried_pairs = torch.cat([self._tried_pairs, pairs]).unique()
        self._is_tried[tokens[:, step]] = True

    def rule_out_common_ones(self, tokens: Tensor, step: int, chances: Tensor) -> None:
        """Take note of the `tokens` [rows, steps] that a tree has taken, at these `chances`."""
        self.rule_out(tokens[chances >= _COMMON_CHANCE], step)

    def best(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the paths [count, steps] to the best turns, of which spare ones are empty.

        With them comes how typical each is of its token: its weight over the token's heaviest.
        """
        self._keep_the_best()
        pairs = self._pairs[:count]
        typical = self._weights[:count] / self._heaviest[pairs % len(self._is_tried)]
        spare = count - len(pairs)
        paths = torch.nn.functional.pad(self._paths[:count], (0, 0, 0, spare), value=NO_TOKEN)
        return paths, torch.nn.functional.pad(typical, (0, spare))

    def _pairs_at(self, step: int, tokens: Tensor) -> Tensor:
        """Return one number for each row's token at `step` and the token before."""
        before = tokens[:, step - 1] + 1 if step else 0
        return before * len(self._is_tried) + tokens[:, step]

    def _keep_the_best(self) -> None:
        """Keep each untried pair once, with the most worth first."""
        rows = self._weights.argsort(descending=True)
        is_untried = ~torch.isin(self._pairs[rows], self._tried_pairs)
        rows = rows[is_untried & _is_the_first(self._pairs[rows]) & (self._weights[rows] > 0)]

        turns = self._pairs[rows] % len(self._is_tried)
        is_new = _is_the_first(turns) & ~self._is_tried[turns]
        worth = self._weights[rows] * torch.where(is_new, 1.0, _WORTH_OF_A_REPEAT)
        rows = rows[worth.argsort(descending=True)[:_MOST_TURNS]]
        self._paths = self._paths[rows]
        self._pairs = self._pairs[rows]
        self._weights = self._weights[rows]


def _is_the_first(values: Tensor) -> Tensor:
    """Mark the places whose value has not come before."""
    _, kinds = values.unique(return_inverse=True)
    places = torch.arange(len(values), device=values.device)
    return (
        torch.full_like(places, len(values)).scatter_reduce_(0, kinds, places, "amin")[kinds]
        == places
    )
