"""One run of subset simulation: splitting in which every state of a chain counts as a particle."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.moves import Move
from lightning_reliability.methods.sampling.allowance import share_calls_by_weight
from lightning_reliability.methods.sampling.genealogy import log_normal_outcome
from lightning_reliability.methods.sampling.levels import Level, OrderedParticles, draw_particles
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.particle_checks import Ascent
from lightning_reliability.methods.sampling.particle_loop import ParticleMethod, StopReasons
from lightning_reliability.methods.sampling.weights import resample, unseen_variance
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Index, Rows, blend, where_true

# A run ends once the failures number this share of a level's survivors. One more level would then
# narrow the interval by less than it costs.
_ENOUGH_FAILURES = 0.5
# Shorter chains than this would hardly leave their parents.
FEWEST_STEPS = 3
# A move's steps start at this size, and stay between the second number and 1.
_FIRST_STEP_SIZE = 0.35
_SMALLEST_STEP_SIZE = 1e-4
# Steps grow or shrink toward this share of accepted ones, by the gain times their error in it.
_ACCEPTANCE = 0.4
_ADAPTATION_GAIN = 0.7
# A step that moves two blocks aims at this share of that acceptance. Without it, an MLP under a
# pose with sensor noise has several times as many wrong values.
_JOINT_ACCEPTANCE = 0.6
# The interval allows for this many times the usual variance, since some scores mix worse.
_VARIANCE_ROOM = 1.5
# Corrected as it is, ln p may still be low by this share of itself, over the calls of one level.
_LAG = 4.5
# The rise of later levels slows, so that there are this many times more than the last one suggests.
_SLOWING = 1.6


class LevelShape(NamedTuple):
    """How the levels are laid out for one kind of problem.

    Attributes:
        quantile: The share of the particles that survives a level.
        breadth: At 1, a level has about as many chains as steps in each. Above, it has more.
        kinship: The variance of ln p, over what the scatter of the chains shows. They share
            ancestors with those of the last level, which shorter chains remember better.
    """

    quantile: float
    breadth: float
    kinship: float


@dataclass(frozen=True)
class _SubsetProgress(Rows):
    """What the levels so far have shown of each input.

    Attributes:
        position: The input's row in `SubsetSimulation.all_inputs`.
        planned_levels: How many levels to plan for in all, or None to go by the score's rise.
        log_quantile: ln of the share of the particles that survives a level.
        log_mass: ln of the probability of the set that the particles are drawn from.
        variance: The variance of `log_mass`, as the scatter of the chains shows it.
        rise: A moving average of how far a level rises.
    """

    position: Tensor
    planned_levels: Tensor | None
    log_quantile: float
    log_mass: Tensor
    variance: Tensor
    rise: Tensor
    ascent: Ascent

    @property
    def levels_passed(self) -> Tensor:
        return self.log_mass / self.log_quantile

    def after_level(
        self, level: Level, log_mass: Tensor, added_variance: Tensor, particles: OrderedParticles
    ) -> _SubsetProgress:
        """Record a level, with the `particles` above it and ln of its probability."""
        height = level.score[:, 0].double()
        # The first level has none before it to rise from.
        last_rise = (height - self.ascent.level).nan_to_num(posinf=0.0)
        return replace(
            self,
            log_mass=log_mass,
            variance=self.variance + added_variance,
            rise=torch.where(last_rise > 0, (self.rise + last_rise) / 2, self.rise),
            ascent=self.ascent.update(height, particles.score, log_mass),
        )

    def levels_ahead(self, next_level: Level, log_floor: float) -> Tensor:
        """Guess how many levels are still to pay for, up to failure or the floor."""
        height = next_level.score[:, 0].double()
        to_failure = _SLOWING * -height / self.rise.clamp(min=1e-30)
        to_the_floor = (log_floor - self.log_mass) / self.log_quantile
        by_the_rise = to_failure.minimum(to_the_floor).clamp(min=0) + 1
        if self.planned_levels is None:
            return by_the_rise
        # A run that outlasts its plan may well take half as long again.
        passed = self.levels_passed
        by_the_plan = (self.planned_levels - passed).maximum(passed / 2).clamp(min=2)
        return by_the_rise.fmin(by_the_plan)


@dataclass(frozen=True)
class _NextLevel(Rows):
    """The level that comes next, and what the calls allow above it.

    Attributes:
        survives: Which particles lie above the level, [inputs, particles].
        levels_ahead: The guess of how many levels are still to pay for.
        chain_steps: The length of this level's chains, or zero if the calls have run out.
    """

    level: Level
    survives: Tensor
    levels_ahead: Tensor
    chain_steps: Tensor
    stop_reasons: StopReasons


@dataclass(frozen=True)
class _SubsetState(Rows):
    """Where subset simulation stands after some levels.

    Attributes:
        particles: Every state of the last level's chains, [inputs, steps × chains]. An input whose
            chains were shorter than the longest has the score -inf in the places left over.
        step_sizes: The size of each move's steps, [inputs, moves].
    """

    problem: Problem
    particles: OrderedParticles
    step_sizes: Tensor
    progress: _SubsetProgress
    next_level: _NextLevel


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(ParticleMethod[_SubsetState]):
    """Subset simulation (Au and Beck, 2001), with the symbols of section 2.4 of Tit (2024).

    That is the thesis which `estimators/tempered_smc.py` cites. They have these names here:

        ρ   quantile        U_i     particles.u         L_k     level
        T   chain_steps     S(U_i)  particles.score     I_surv  survives
        v   step_sizes      P_k     share               ln ∏P_k log_mass

    Algorithm 7 there keeps only the end of each of N chains. Here a few long chains start from the
    survivors, and each of their states is a particle, so that no call is thrown away. We also
    depart from it in these ways:

    - T is chosen for each input and level, as what the calls allow for the levels that seem to lie
      ahead. So the number of particles N, which is T times `num_chains`, varies too.
    - Each block of the latent has a proposal that keeps its law, with a strength v that adapts.
    - Ties are broken at random, and each mode's score is divided by its spread.
    - The scatter between the chains gives an interval, and a correction of the logarithm.

    Attributes:
        all_inputs: The inputs of the run, among which a budget is shared again at each level.
        planned_levels: How many levels each should plan for, or None to go by the score's rise.
        warped: Whether only the order of the scores means anything, and not how far apart they are.
        num_draws: The plain draws of the start, which are a multiple of `num_chains`.
        most_steps: The longest that a chain may be.
    """

    all_inputs: Problem
    planned_levels: Tensor | None
    warped: bool
    moves: list[Move]
    shape: LevelShape
    num_draws: int
    num_chains: int
    most_steps: int

    def start(self, problem: Problem) -> _SubsetState:
        problem, particles = draw_particles(problem, self.num_draws)
        progress = _SubsetProgress(
            position=problem.positions(),
            planned_levels=self.planned_levels,
            log_quantile=math.log(self.shape.quantile),
            log_mass=problem.full(0.0),
            variance=problem.full(0.0),
            rise=self._first_rise(particles.score.double()),
            ascent=Ascent.start(problem),
        )
        step_sizes = problem.zeros(len(self.moves)) + _FIRST_STEP_SIZE
        next_level = self._choose_level(particles, progress)
        return _SubsetState(problem, particles, step_sizes, progress, next_level)

    def stop_reasons(self, state: _SubsetState) -> StopReasons:
        return state.next_level.stop_reasons

    def step(self, state: _SubsetState) -> _SubsetState:
        problem = state.problem
        level = state.next_level.level
        survives = state.next_level.survives

        # Multiply the estimate by the share that survives the level.
        share, variance = self._share_of(state.particles, survives)
        log_mass = state.progress.log_mass + share.log()

        # Start each chain at a survivor.
        seeds = state.particles.pick(resample(survives, self.num_chains, problem.random))

        # Run the chains above the level. All their states are the new particles.
        particles, step_sizes = self._run_chains(
            problem, seeds, level, state.next_level.chain_steps, state.step_sizes
        )

        # Choose the next level now, since whether an input goes on depends on it.
        progress = state.progress.after_level(level, log_mass, variance, particles)
        next_level = self._choose_level(particles, progress)
        return _SubsetState(problem, particles, step_sizes, progress, next_level)

    def conclude(self, state: _SubsetState, reasons: StopReasons) -> Outcome:
        progress = state.progress
        fails = state.particles.score >= 0
        some_fail = fails.any(1)

        # The last factor is the share that fails. If none does, a guess stands in for it.
        share, variance = self._share_of(state.particles, fails)
        log_p = progress.log_mass + torch.where(some_fail, share.log(), _guessed_log_share(state))
        chain_variance = progress.variance + variance * some_fail

        outcome = self._with_an_interval(state, log_p, chain_variance, some_fail)
        return progress.ascent.bounded_and_flagged(
            outcome,
            state.problem,
            state.particles,
            answered=reasons.answered | some_fail,
            poorly_mixed=torch.zeros_like(some_fail),
            num_particles=_particle_count(state.particles),
        )

    def _first_rise(self, scores: Tensor) -> Tensor:
        """Guess how far a level rises, as if the tail of the plain `scores` were exponential."""
        quantile = self.shape.quantile
        excess = (scores - scores.quantile(1 - quantile, 1, keepdim=True)).clamp(min=0)
        return -math.log(quantile) * excess.mean(1) / quantile

    def _choose_level(self, particles: OrderedParticles, progress: _SubsetProgress) -> _NextLevel:
        """Put the level just below the best ρN particles, and see whether each input goes on."""
        num_particles = _particle_count(particles)
        num_survivors = (self.shape.quantile * num_particles).round().long().clamp(min=1)
        best_first = particles.order().flip(1)
        level = particles.level(best_first.gather(1, num_survivors[:, None]))
        survives = best_first.argsort(1) < num_survivors[:, None]

        log_floor = self.all_inputs.log_floor
        arrived = (particles.score >= 0).sum(1) >= _ENOUGH_FAILURES * num_survivors
        log_next_mass = progress.log_mass + progress.log_quantile
        at_floor = log_next_mass + self._log_shortfall(progress.variance) < log_floor
        is_stalled = progress.ascent.is_stalled

        levels_ahead = progress.levels_ahead(level, log_floor)
        goes_on = ~(arrived | at_floor | is_stalled)
        chain_steps = self._affordable_steps(progress.position, levels_ahead * goes_on)
        reasons = StopReasons(arrived, at_floor, gave_up=is_stalled | (chain_steps == 0))
        return _NextLevel(level, survives, levels_ahead, chain_steps, reasons)

    def _affordable_steps(self, position: Tensor, levels_ahead: Tensor) -> Tensor:
        """Return the length of each input's next chains, or zero where its calls have run out."""
        # Inputs that have stopped weigh nothing, and so hand on their part of a shared budget.
        weight = self.all_inputs.full(0.0).index_copy(0, position, levels_ahead)
        shared = share_calls_by_weight(
            self.all_inputs, weight, least=0, most=self.all_inputs.full(math.inf)
        )
        calls = shared.calls_left[position]
        steps = (calls / self.num_chains / levels_ahead.clamp(min=1)).floor()
        steps = steps.clamp(min=FEWEST_STEPS)
        is_affordable = calls >= self.num_chains * steps
        return (steps * is_affordable).long().clamp(max=self.most_steps)

    def _share_of(self, particles: OrderedParticles, is_chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Return the share of the particles that is chosen, and the variance of its logarithm.

        The variance comes from how the chains differ, and is at least that of independent draws.
        """
        count = _particle_count(particles)
        chosen_by_chain = is_chosen.view(len(is_chosen), -1, self.num_chains).sum(1).double()
        mean = chosen_by_chain.mean(1)
        share = self.num_chains * mean / count
        between_chains = chosen_by_chain.var(1) / self.num_chains / mean.square()
        variance = between_chains.maximum((1 - share) / (share * count))
        return share, variance.nan_to_num(nan=1.0, posinf=1.0)

    def _run_chains(
        self,
        problem: Problem,
        seeds: OrderedParticles,
        level: Level,
        chain_steps: Tensor,
        step_sizes: Tensor,
    ) -> tuple[OrderedParticles, Tensor]:
        """Run Metropolis chains above `level`, and return all their states and new step sizes."""
        step_sizes = step_sizes.clone()
        lengths = set(chain_steps.tolist())
        rows: Index = slice(None)
        current = seeds
        states = []
        for step in range(max(lengths)):
            if step in lengths:
                # Some chains end here. Go on with the inputs whose chains are longer.
                rows = where_true(chain_steps > step)
            running = problem.take(rows)
            before = current.take(rows)

            # The largest block moves at every step, and another may move with it.
            turn = self._move_in_turn(step)
            proposal = self.moves[0].propose(running, before.u, step_sizes[rows, 0])
            wanted_acceptance = _ACCEPTANCE
            if turn != 0:
                proposal = self.moves[turn].propose(running, proposal, step_sizes[rows, turn])
                wanted_acceptance *= _JOINT_ACCEPTANCE

            after, accepted = _accept_above(running, before, proposal, level.take(rows))
            step_sizes[rows, turn] = _adapted(step_sizes[rows, turn], accepted, wanted_acceptance)
            current = _padded(after, rows, like=current)
            states.append(current)
        return _side_by_side(states), step_sizes

    def _move_in_turn(self, step: int) -> int:
        """Return whose turn a step is: the first move's at even steps, and the others' between."""
        other_moves = len(self.moves) - 1
        if step % 2 == 0 or other_moves == 0:
            return 0
        return 1 + step // 2 % other_moves

    def _with_an_interval(
        self, state: _SubsetState, log_p: Tensor, chain_variance: Tensor, some_fail: Tensor
    ) -> Outcome:
        """Return the estimate `log_p`, corrected, with its interval, bound and diagnostics."""
        progress = state.progress
        log_normal = log_normal_outcome(log_p, self._whole_variance(state, chain_variance))
        # Without a failure, the interval reaches down to the floor.
        down_to_the_floor = log_normal.log_lower.clamp(max=state.problem.log_floor)
        lag = _lag(state)
        outcome = Outcome.of(
            log_p + self._log_shortfall(chain_variance),
            torch.where(some_fail, log_normal.log_lower, down_to_the_floor),
            log_normal.log_upper,
            levels=progress.levels_passed,
            shared_error=lag,
        )
        # Every failure lies above the last level that the score rose to, so p is below that
        # level's. A warped score may hide a cliff below it.
        if not self.warped:
            upward_error = log_normal.log_upper - log_normal.log_p
            outcome.tighten_bound(progress.ascent.log_mass_before_plateau + upward_error + lag)
        return outcome

    def _log_shortfall(self, chain_variance: Tensor) -> Tensor:
        """Return the nats by which the logarithm of an estimate that is unbiased for p is low.

        That is half its variance.
        """
        return self.shape.kinship * chain_variance / 2

    def _whole_variance(self, state: _SubsetState, chain_variance: Tensor) -> Tensor:
        """Return the variance of ln p, with the parts that the chains' scatter does not show."""
        factor = torch.where(state.progress.log_mass < 0, _VARIANCE_ROOM * self.shape.kinship, 1.0)
        num_particles = _particle_count(state.particles).double().clamp(min=1)
        return chain_variance * factor + unseen_variance(num_particles)


def _guessed_log_share(state: _SubsetState) -> Tensor | float:
    """Guess ln of the share that fails, for inputs of which no particle does.

    It is carried ahead where the score's rise tells how far. A run that goes by a plan stops at
    its highest level, which p lies below.
    """
    if state.progress.planned_levels is not None:
        return state.progress.log_quantile
    return (state.next_level.levels_ahead + 1) * state.progress.log_quantile


def _lag(state: _SubsetState) -> Tensor:
    """Return the nats by which ln p may be low, since short chains lag behind their level.

    Deep results all end low alike, so this error does not average out over the inputs.
    """
    progress = state.progress
    calls_a_level = state.problem.spent / progress.levels_passed.clamp(min=1)
    return -progress.log_mass * _LAG / calls_a_level.clamp(min=_LAG)


def _particle_count(particles: OrderedParticles) -> Tensor:
    """Return how many particles each input has, without the places that are left over."""
    return (particles.score > -math.inf).sum(1)


def _accept_above(
    problem: Problem, current: OrderedParticles, proposal: Tensor, level: Level
) -> tuple[OrderedParticles, Tensor]:
    """Move each chain whose proposal lies above the level. Returns the chains, and which moved."""
    proposal_score = problem.scores(proposal)
    accepted = level.is_passed_by(proposal_score, current.tiebreak)
    score = blend(accepted, proposal_score, current.score)
    tiebreak = level.tiebreak_above(score, problem.random.exponential(*score.shape))
    return OrderedParticles(blend(accepted, proposal, current.u), score, tiebreak), accepted


def _adapted(step_size: Tensor, accepted: Tensor, wanted_acceptance: float) -> Tensor:
    """Return a step size that is larger if more chains moved than wanted, and else smaller."""
    error = accepted.to(step_size.dtype).mean(1) - wanted_acceptance
    return (step_size * (_ADAPTATION_GAIN * error).exp()).clamp(_SMALLEST_STEP_SIZE, 1)


def _padded(states: OrderedParticles, rows: Index, like: OrderedParticles) -> OrderedParticles:
    """Return the `states` at their `rows` among all inputs, with the score -inf at the others."""
    no_score = torch.full_like(like.score, -math.inf)
    padded = OrderedParticles(like.u.clone(), no_score, like.tiebreak.clone())
    padded.put(rows, states)
    return padded


def _side_by_side(states: list[OrderedParticles]) -> OrderedParticles:
    """Join the chains' states at each step into one set of particles for each input."""
    return OrderedParticles(
        u=torch.cat([state.u for state in states], 1),
        score=torch.cat([state.score for state in states], 1),
        tiebreak=torch.cat([state.tiebreak for state in states], 1),
    )
