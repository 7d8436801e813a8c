"""Guide trees toward the texts of `Says`, and add up the chance that they are said.

No completion in a tree says a text. The chance of the tokens that would complete one goes into the
total at each step, and the tree goes on with the other tokens.

A text is *under way* while a completion ends in a beginning of it. A *break* is a token after which
none is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.methods.completions.finds import Finds
from lightning_reliability.methods.completions.matcher import (
    FIRST_UNDER_WAY,
    NOTHING,
    SAID,
    START,
    Matcher,
)
from lightning_reliability.methods.completions.trees import (
    Branches,
    Preference,
    TreeGuide,
    Trees,
    flatter,
    sampler_of,
)
from lightning_reliability.methods.completions.turns import UntriedTurns
from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.methods.sampling.plain import PLENTY_OF_HITS
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.decoding import NO_TOKEN
from lightning_reliability.tensors.rows import where_true

# A tree's places go in proportion to these shares. The first is for the tokens that go on with a
# text, as far as texts are said by several tokens at all.
_SHARE_UNDER_WAY = 0.4
# This is for the tokens that reach a state in which no completion has been.
_SHARE_NEW = 0.1
# This is for those after which a text may begin later on.
_SHARE_LATER = 0.25
# This goes by the model alone, so that no guess can hide what plain draws would find.
_SHARE_PLAIN = 0.25
# These are for the two flatter priorities. The finds get their share of p on top of all that.
_SHARES_FLATTER = (0.1, 0.05)
# What a token promises fades by this factor at each step, and so outlasts a lead-in of a sentence.
_FADING = 0.8
# Until a state is known, each byte that it lacks is taken to cost so many nats. That is more than
# a random letter does, so the completions that have got furthest go on.
_NATS_A_BYTE = 6.0
# A long text may cost no more than this in all, which double precision can still hold.
_MOST_NATS = 500.0
# No guess is smaller than this.
_LEAST_CHANCE = math.exp(-_MOST_NATS)


class _WeightedMeans:
    """A running weighted mean for each of several things."""

    def __init__(self, size: int, device: torch.device) -> None:
        self._sums = torch.zeros(size, dtype=torch.float64, device=device)
        self._weights = torch.zeros_like(self._sums)

    def add(self, places: Tensor, weighted_values: Tensor, weights: Tensor) -> None:
        self._sums.index_add_(0, places.flatten(), weighted_values.flatten())
        self._weights.index_add_(0, places.flatten(), weights.flatten())

    def means(self, otherwise: Tensor | float) -> Tensor:
        return torch.where(self._weights > 0, self._sums / self._weights, otherwise)


class TextGuide(TreeGuide):
    """Learns the ways from one prompt to its texts. A *state* is the matcher's.

    Attributes:
        is_new: The states under way that no completion has been in yet.
        by_state: The chance that a completion in a state goes on to say a text without a break.
        by_token: The chance that a text is said after a token. It holds the rare turns.
        by_turn: The same, as scouts have found it for the turns that they tried.
        state_values: What was last learnt of `by_state`, for the states under way.
        token_values: What was last learnt of `by_token` and `by_turn`.
        chance_a_step: What was last learnt of `by_state` where nothing is under way.
        best_chance: The model's chance of the likeliest counterexample so far.
    """

    # This is 0.08 decades at 1,000 calls, which covers what narrow trees miss on a real model.
    upper_margin = 6.0
    hits_to_prefer_counting = PLENTY_OF_HITS
    # Beyond this, one tree has found more than all the others together.
    largest_error = 0.6

    def __init__(self, problem: Problem, matcher: Matcher, *, matcher_disagrees: bool) -> None:
        super().__init__(problem)
        self.matcher_disagrees = matcher_disagrees
        device = problem.index.device
        self.matcher = matcher
        self.is_under_way = torch.arange(len(matcher), device=device) >= FIRST_UNDER_WAY
        self.is_new = self.is_under_way.clone()
        self.by_state = _WeightedMeans(len(matcher), device)
        self.by_token = _WeightedMeans(self.vocabulary, device)
        self.by_turn = problem.full(0.0, self.vocabulary)[0]
        steps = sampler_of(problem).sampling.max_new_tokens
        self.finds = Finds(steps, device)
        self.turns = UntriedTurns(self.vocabulary, steps, device)
        self.best_chance = 0.0
        bytes_left = torch.from_numpy(matcher.bytes_left).to(device, torch.float64)
        nats_a_byte = min(_NATS_A_BYTE, _MOST_NATS / max(float(bytes_left.max()), 1))
        self._first_guesses = (-nats_a_byte * bytes_left).exp()
        self.learn(p=0.0)

    @property
    def doubt_without_a_failure(self) -> Doubt:
        # Where `top_k` or the like leaves so few tokens that all were tried, the search has not
        # fallen short. That proves nothing of their sequences, so only the plain bound is given.
        return Doubt.NO_FAILURE if self.turns.has_a_new_token else Doubt.NONE

    def learn(self, p: float) -> None:
        self.finds.learn(p)
        self.state_values = self.by_state.means(otherwise=self._first_guesses) * self.is_under_way
        self.token_values = self.by_token.means(otherwise=0.0).maximum(self.by_turn)
        self.chance_a_step = self.by_state.means(otherwise=0.0)[NOTHING]

    def trees(self, count: int, width: int) -> Trees:
        return _TreesTowardText(self, count, width)

    def scouts(self, count: int, width: int) -> Trees:
        return _Scouts(self, count, width)


class _TakenStep(NamedTuple):
    """The completions of one step, each [trees, width], and the branches that left from them.

    Attributes:
        saying: The chance that the next token completes a text.
        going_on: The guessed chance that it goes on with one, which is then completed.
    """

    states: Tensor
    weights: Tensor
    saying: Tensor
    going_on: Tensor
    branches: Branches | None


class _Matches(NamedTuple):
    """The few tokens that begin, go on with or complete a text after some completion of a step.

    Attributes:
        states: Where each of the `tokens` leads from each completion, [trees, width, tokens].
    """

    tokens: Tensor
    states: Tensor


class _Outlook(NamedTuple):
    """What each next token would bring.

    Attributes:
        chances: The model's chance of it, [trees, width, vocabulary]. That is zero if it would
            complete a text, or end.
        weights: The same, times the weight of its completion.
        under_way: For the `matches` alone, the guessed chance that it comes, and that a text is
            then said without a break.
        saying: The chance that any next token completes a text, [trees, width].
    """

    chances: Tensor
    weights: Tensor
    matches: _Matches
    under_way: Tensor
    saying: Tensor

    @property
    def going_on(self) -> Tensor:
        """The guessed chance that the next token goes on with a text, which is then completed."""
        return self.under_way.sum(2)


class _Ahead(NamedTuple):
    """What lay ahead of the completions of one step, each [trees, width].

    Attributes:
        unbroken: The chance that a text is said from there without a break.
        weighted_total: The weighted chance that one is said from there at all.
    """

    states: Tensor
    weights: Tensor
    unbroken: Tensor
    weighted_total: Tensor


class _TreesTowardText(Trees):
    def __init__(self, guide: TextGuide, count: int, width: int) -> None:
        super().__init__(guide.problem, count, width)
        self._guide = guide
        self._states = torch.full_like(self.tokens[..., 0], START)
        # Each completion has what its recent tokens have promised: a chance of a text to come.
        self._promises = torch.zeros_like(self.weights)
        self._taken_steps: list[_TakenStep] = []

    def step(self, step: int, next_chances: Tensor) -> Branches | None:
        guide = self._guide
        states, places = self._states.unique(return_inverse=True)
        next_states = guide.matcher.next_states(states, next_chances.shape[2])
        guide.is_new[self._states[self.is_open]] = False

        matching = where_true((next_states != NOTHING).any(0))
        matches = _Matches(matching, next_states[:, matching][places])
        match_chances = next_chances[..., matching]
        says = matches.states == SAID
        saying = self._add_up(step, matching, match_chances * says)
        if step + 1 == self.tokens.shape[2]:
            last = _TakenStep(self._states, self.weights, saying, 0 * saying, branches=None)
            self._taken_steps.append(last)
            return None

        next_chances[..., matching] = match_chances.masked_fill_(says, 0.0)
        next_chances[..., self.end_tokens] = 0.0
        outlook = _Outlook(
            chances=next_chances,
            weights=next_chances * self.weights[..., None],
            matches=matches,
            under_way=guide.state_values[matches.states] * next_chances[..., matching],
            saying=saying,
        )
        if guide.is_learning:
            guide.turns.offer(self.tokens.flatten(0, 1), step, outlook.weights.flatten(0, 1))

        weights_before = self.weights
        branches = self._go_on(step, outlook)
        if guide.is_learning:
            chances = branches.chances.flatten()
            guide.turns.rule_out_common_ones(self.tokens.flatten(0, 1), step, chances)
            taken = _TakenStep(self._states, weights_before, saying, outlook.going_on, branches)
            self._taken_steps.append(taken)
        reached = next_states[places.gather(1, branches.parents), branches.tokens]
        self._states = reached.masked_fill(~self.is_open, NOTHING)
        inherited = _FADING * self._promises.gather(1, branches.parents)
        self._promises = inherited.maximum(guide.token_values[branches.tokens])
        return branches

    def _go_on(self, step: int, outlook: _Outlook) -> Branches:
        return self.branch(step, outlook.chances, self._preferences(step, outlook))

    def _preferences(self, step: int, outlook: _Outlook) -> Iterator[Preference]:
        """Yield the preferences. The flatter ones come last, as they overwrite the weights."""
        guide = self._guide
        steps_left = self.tokens.shape[2] - step - 1
        yield Preference(
            _SHARE_LATER, self._later_chances(outlook, steps_left).mul_(outlook.weights)
        )
        yield Preference(_SHARE_PLAIN, outlook.weights)

        matching, states = outlook.matches
        under_way = outlook.under_way * self.weights[..., None]
        yield Preference(_SHARE_UNDER_WAY * self._share_going_on(outlook), under_way, matching)
        to_new_states = outlook.weights[..., matching].sqrt() * guide.is_new[states]
        yield Preference(_SHARE_NEW, to_new_states, matching)

        found, next_tokens = guide.finds.ahead(self.tokens, step)
        yield Preference(guide.finds.share_of_p, found * self.stands_for[..., None], next_tokens)
        yield from flatter(outlook.weights, _SHARES_FLATTER)

    def _add_up(self, step: int, matching: Tensor, chances_of_saying: Tensor) -> Tensor:
        """Add the chance that this step completes a text, and return it for each completion.

        Args:
            chances_of_saying: That of doing so by each `matching` token, [trees, width, tokens].
        """
        saying = chances_of_saying.sum(2)
        self.add(saying)
        chances_of_failing = (self.chances * saying).flatten()
        if self._guide.is_learning:
            self._guide.finds.note(self.tokens.flatten(0, 1), chances_of_failing)
        chance, place = chances_of_failing.max(0)
        if chance > self._guide.best_chance:
            self._guide.best_chance = float(chance)
            tokens = self.tokens.flatten(0, 1)[place].clone()
            tokens[step] = matching[chances_of_saying.flatten(0, 1)[place].argmax()]
            scores = self.scores_of(tokens[None])[0]
            self.keep_counterexample(tokens, scores)
            self._guide.matcher_disagrees |= bool(scores.max() < 0)
        return saying

    def _share_going_on(self, outlook: _Outlook) -> float:
        """Return how much of the chance of a text from here takes more than one token."""
        going_on = (self.weights * outlook.going_on).sum()
        saying = (self.weights * outlook.saying).sum()
        return float(going_on / (going_on + saying).clamp(min=_LEAST_CHANCE))

    def _later_chances(self, outlook: _Outlook, steps_left: int) -> Tensor:
        """Guess the chance of a text after each next token, [trees, width, vocabulary].

        A context in which a text is likely now tends to stay one for another step.
        """
        by_context = steps_left * self._guide.chance_a_step + outlook.saying + outlook.going_on
        by_context += _FADING * self._promises
        # Where no text was ever likely, this leaves the weights as the priorities.
        return by_context.clamp(min=_LEAST_CHANCE)[..., None] + self._guide.token_values

    def finish(self) -> None:
        """Go back through the steps, and put what each branch found in place of the guess at it.

        The chance of a text without a break is that of saying it at once, plus each next token's
        chance times the same from there. Tokens that were not followed keep their guesses.
        """
        guide = self._guide
        if not guide.is_learning:
            return
        ahead = None
        for step, taken in reversed(list(enumerate(self._taken_steps))):
            unbroken = taken.saying + taken.going_on
            after_a_break = torch.zeros_like(unbroken)
            if ahead is not None and taken.branches is not None:
                parents, tokens, chances = taken.branches
                is_under_way = guide.is_under_way[ahead.states]
                correction = (ahead.unbroken - guide.state_values[ahead.states]) * is_under_way
                unbroken.scatter_add_(1, parents, chances * correction).clamp_(min=0)
                after_a_break.scatter_add_(1, parents, ahead.weighted_total * ~is_under_way)
                self._credit(step, tokens, ahead)
            guide.by_state.add(taken.states, taken.weights * unbroken, taken.weights)
            weighted_total = taken.weights * unbroken + after_a_break
            ahead = _Ahead(taken.states, taken.weights, unbroken, weighted_total)

    def _credit(self, step: int, tokens: Tensor, ahead: _Ahead) -> None:
        """Tell the guide what lay `ahead` of the `tokens` of one step."""
        self._guide.by_token.add(tokens, ahead.weighted_total, ahead.weights)


class _Scouts(_TreesTowardText):
    """Each place goes to an untried turn, and from there on takes the likeliest tokens."""

    def __init__(self, guide: TextGuide, count: int, width: int) -> None:
        super().__init__(guide, count, width)
        self.harvest = replace(self.harvest, is_exact=False)
        paths, typical = guide.turns.best(count * width)
        self._paths = paths.view(count, width, -1)
        self._typical = typical.view(count, width)
        self._step_of_the_turn = (self._paths != NO_TOKEN).sum(2) - 1

    def _go_on(self, step: int, outlook: _Outlook) -> Branches:
        next_chances = outlook.chances
        planned = self._paths[..., step]
        # At the first step, all start from the one empty completion.
        parents = torch.arange(self.width, device=planned.device).expand_as(planned) * min(step, 1)
        likeliest = next_chances.argmax(2).gather(1, parents)
        tokens = torch.where(planned == NO_TOKEN, likeliest, planned)
        has_a_turn = self._step_of_the_turn >= 0
        places = parents * next_chances.shape[2] + tokens
        return self.follow(step, next_chances, places, inclusion=has_a_turn.double())

    def _credit(self, step: int, tokens: Tensor, ahead: _Ahead) -> None:
        is_the_turn = (self._step_of_the_turn == step) & (ahead.weights > 0)
        # What a common token leads to in a rare place says little of that token elsewhere.
        values = (self._typical * ahead.weighted_total / ahead.weights)[is_the_turn]
        self._guide.by_turn.scatter_reduce_(0, tokens[is_the_turn], values, "amax")

    def finish(self) -> None:
        super().finish()
        for step in range(self.tokens.shape[2]):
            self._guide.turns.rule_out(self._paths[self._step_of_the_turn == step], step)
