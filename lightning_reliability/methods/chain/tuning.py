"""The tuned numbers of the pulled chains, each beside what it trades.

`tests/project/test_tuning.py` shows why each is needed. To measure one again, change it and run
`tests/chain` for bias and coverage, and `make benchmark ARGS="--networks ResNet"` for cost and
error. Rates are estimates of -ln p, in nats.
"""

# One step

# The rotation, in radians. A longer one explores faster, and heats the chain at each ReLU kink.
ANGLE = 0.35
# Less friction lets the spring ring for longer; more slows the chain to a random walk.
FRICTION = 0.25
# The spring's width τ, in lengths of the gradient. A stiffer spring pins the score better, and
# turns unstable sooner where the gradient grows.
WIDTH = 0.6
# The most radians that the spring may swing in a step; from 2 on it would diverge.
STIFFEST = 1.4

# One pass

# The points at which the pull is aimed anew. Each also gives one sample of the work's variance.
STAGES = 8
# The steps that a stage may have. Few values mean few batch shapes.
STEPS_A_STAGE = (3, 4, 6, 8, 12, 16, 24, 32, 48)
# A pull ends at this multiple of the floor's rate, since its work overstates the rate.
PAST_FLOOR = 1.33
# How far the measured curvature of ln(density) may stray from a normal's, as a factor.
CURVATURE_RANGE = 4.0

# Ranking the modes

# The most modes that are attacked: on ResNet-20 the pilot puts the likeliest rival as low as sixth.
# A mode is given up once it is this many times as far as the leader.
MOST_ATTACKED = 8
ATTACKED_WITHIN = 1.7
# The attack's steps, their least length in standard deviations, and its most share of the calls.
ATTACK_STEPS = 5
STRIDE = 2.0
ATTACK_SHARE = 0.1

# The plan

# The work's variance times the steps, for each nat of rate, as on ResNet-20. It only sizes runs.
USUAL_DRAG = 14.0
# The variance of ln p at which an input is done: an interval of about ±0.4 decades.
GOAL = 0.17
# Longer trips find the likeliest region more surely; more trips show better when one did not.
LONGEST_TRIP = 640
MOST_ROUNDS = 3
# Well past the floor, the goal's standard error grows by one for each so many nats further out.
SLACK_PAST_FLOOR = 8.0
# The most that one input takes, however deep it is.
MOST_CALLS = 12_000
# A mode gets a chain of its own if its distance is within this factor of the leader's, and the
# leader is this far out. Nearer than that, one chain still moves between the modes.
CONTENDER = 1.25
RACING_DISTANCE = 6.0
MOST_GROUPS = 6
# The other modes' scores count this many times as far from failure. Else one with a steeper start
# draws the chain away from its leader.
HANDICAP = 2.0
# A pull of fewer steps outruns its spring, and ranks the modes worse than the attack does.
RACER_STEPS = 56
# The share of a first trip that racing may take from the winner's way back.
RACING_SHARE = 0.55
# A group that loses by less than this many standard errors of a pull comes back too.
CLOSE_RACE = 1.0
# A mode within this many of its standard deviations fails together with the one that is followed.
LEVEL_WITH = 0.1

# The interval

# Hurried chains have heavier tails. A nat of standard error adds this to the normal quantile.
HURRY = 0.9
# The variance that the normal forms at both ends of a trip add.
END_VARIANCE = 0.05
# The standard error of a normal tail that is carried beyond the chain, as a share of its fall.
EXTRAPOLATION = 0.3
# Near the edge of a bounded noise the score is far from normal. Each unit of flattening adds this
# standard error, times the root of the rate. That fits caps of a ball.
EDGE_ERROR = 0.55
# Without an accept step the chain runs hot. Its strain is this power of the heat, and for each
# unit of strain ln p is low by the bias, give or take the error. That fits sums of kinked terms,
# whose p is exact, and convolutional networks, over heats from 0.5 to 40.
HEAT_POWER = 2 / 3
HEAT_BIAS = 0.24
HEAT_ERROR = 0.2
# Where a close mode led no group, the upper end makes room for this share of the rate.
UNRACED_SHARE = 0.2
# Where the gradient grows on the way, as on a saturating network, another rival's may grow more.
# Each unit beyond the harmless growth adds this room, times the root of the rate.
HARMLESS_STEEPENING = 0.4
STEEPENING_ROOM = 1.0
# A smoothed score's heat is mostly harmless jitter, so only this share of its strain is an error.
SMOOTHED_STRAIN = 0.5
# How many standard errors a group that lost a hurried race may be above its result.
# Later trips are dealt by the same hope.
UPSET = 1.5

# Doubts

# The share of the score's changes that its gradients may fail to predict. ResNet-20 has 0.1.
MOST_UNEXPLAINED = 0.45
# The same for a smoothed score, which has 0.55 where its pixels turn independently.
MOST_UNEXPLAINED_IF_SMOOTHED = 0.8
# A part of the score without a gradient is flagged from this drift on, and this share of the heat.
MOST_DRIFT = 0.25
MOST_DRIFT_SHARE = 0.35
# The share of steps at which the gradient may outgrow the spring, as under a saturating score.
MOST_SOFTENED = 0.05
# Beyond this standard error, in nats and as a share of the rate, the chain was too hurried.
MOST_ERROR = 1.5
MOST_ERROR_SHARE = 0.06
