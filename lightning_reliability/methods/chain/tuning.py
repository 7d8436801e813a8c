"""The tuned numbers of the pulled chains, each beside what it trades.

The frozen results pin most of them, and `tests/methods/test_tuning.py` switches off those that they
miss. To measure one again, change it and run `tests/methods/chain` for bias and coverage, and
`make benchmark ARGS="--networks ResNet"` for cost and error. Rates are estimates of -ln p, in nats.
"""

# One step

# The rotation, in radians. A longer one explores faster, and heats the chain at each ReLU kink.
ANGLE = 0.35
# Less friction lets the spring ring for longer; more slows the chain to a random walk.
FRICTION = 0.25
# The spring's width τ, in lengths of the gradient. A stiffer spring pins the score better, and
# turns unstable sooner where the gradient grows.
WIDTH = 0.6
# The most radians that the spring may swing in a step. From 2 on it would diverge, and less
# softens the spring more often. It matters where a rival's slope jumps.
STIFFEST = 1.4

# One pass

# The points at which the pull is aimed anew. Each also gives one sample of the work's variance.
# More follow a curved score better, and make the shortest trip longer.
STAGES = 8
# The steps that a stage may have. Fewer values mean fewer batch shapes, and more calls left unused.
STEPS_A_STAGE = (3, 4, 6, 8, 12, 16, 24, 32, 48)
# A pull ends at this multiple of the floor's rate, since its work overstates the rate. Less widens
# the intervals of rough inputs near the floor, and more hurries the pull.
PAST_FLOOR = 1.33
# How far the measured curvature of ln(density) may stray from a normal's, as a factor. More lets
# chance mislead the aim, and less biases the result near the edge of a bounded noise.
CURVATURE_RANGE = 4.0

# Ranking the modes

# The most modes that are attacked, at two calls a step each. On ResNet-20 the pilot puts the
# likeliest rival as low as sixth.
MOST_ATTACKED = 8
# A mode is given up once it is this many times as far as the leader. Less saves calls, and loses a
# rival whose slope grows late.
ATTACKED_WITHIN = 1.7
# The steps of the attack. More see the slope in more places, and leave fewer calls for the chain.
ATTACK_STEPS = 5
# The least length of a step, in standard deviations. Shorter ones may end before a slope has grown.
STRIDE = 2.0
# The most that the attack takes of the calls. Without it, a chain misses a rival that steepens.
ATTACK_SHARE = 0.1

# The plan

# The work's variance times the steps, for each nat of rate, as on ResNet-20. It only sizes runs.
USUAL_DRAG = 14.0
# The variance of ln p at which an input is done: an interval of about ±0.4 decades. Half as much
# takes twice the calls.
GOAL = 0.17
# No trip lowers the errors of heat and of the noise's edge, and they hide a chance error that is
# small beside them. So the goal grows by this share of their variance, which widens no interval by
# over a twentieth. More saves calls on deep inputs of a rough network, and raises their error.
HIDDEN_SHARE = 0.1
# Longer trips find the likeliest region more surely; more trips show better when one did not.
LONGEST_TRIP = 640
# More rounds of trips reach the goal more surely, and their passes cannot run side by side.
MOST_ROUNDS = 3
# Well past the floor, the goal's standard error grows by one for each so many nats further out.
# It saves a sixth of 800 calls on a robust CNN. Less saves more, and hurries inputs near the floor.
SLACK_PAST_FLOOR = 8.0
# The most that one input takes, however deep it is. It holds even where the interval is still wider
# than the goal, as for the deepest inputs of a robust CNN.
MOST_CALLS = 12_000

# The race

# A mode gets a chain of its own if its distance is within this factor of the leader's. More hurries
# each chain, and less misses a rival that curvature favours.
CONTENDER = 1.25
# Modes race only if the leader is this far out. Nearer than that, one chain still moves between
# them, and a race would only hurry it.
RACING_DISTANCE = 6.0
# The most chains in a race. Modes beyond these share a chain with a nearer one.
MOST_GROUPS = 6
# The other modes' scores count this many times as far from failure. Else one with a steeper start
# draws the chain away from its leader.
HANDICAP = 2.0
# A pull of fewer steps outruns its spring, and ranks the modes worse than the attack does. Asking
# for more leaves more close modes without a chain.
RACER_STEPS = 56
# The share of a first trip that racing may take from the winner's way back.
RACING_SHARE = 0.55
# A group that loses by less than this many standard errors of a pull comes back too. That hurries
# the winner's way back, and lessens the bias and the interval where many rivals are level.
CLOSE_RACE = 1.0
# A mode within this many of its standard deviations fails together with the one that is followed.
# Without it, a region that several modes share is counted several times: a small ResNet with six
# copies of its head then ends 0.6 decades high.
LEVEL_WITH = 0.1
# How many standard errors a group that lost a hurried race may be above its result. Later trips
# are dealt by the same hope. Less narrows the upper end, which then misses a curved rival.
UPSET = 1.5

# The interval. Each of these widens it, and without each it covers too rarely somewhere.

# Hurried chains have heavier tails. A nat of standard error adds this to the normal quantile.
HURRY = 0.9
# The variance that the normal forms at both ends of a trip add. It matters where failure is near.
END_VARIANCE = 0.05
# The standard error of a normal tail that is carried beyond the chain, as a share of its fall. It
# matters where a hurried chain stops short of the boundary.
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
# A smoothed score's heat is mostly harmless jitter, so only this share of its strain is an error.
# With all of it, a count of pixels is often flagged at 800 calls.
SMOOTHED_STRAIN = 0.5
# Where a close mode led no group, the upper end makes room for this share of the rate.
UNRACED_SHARE = 0.2

# Doubts. Stricter ones flag more sound inputs, and looser ones let wrong values through.

# A part of the score without a gradient is flagged from this drift on.
MOST_DRIFT = 0.25
# The drift must also be this share of the heat. Else a hot chain on ResNet-20 is flagged by chance.
MOST_DRIFT_SHARE = 0.35
# The share of steps at which the gradient may outgrow the spring. Without this flag, a cliff gets
# a wrong value in one run of eleven at 250 calls.
MOST_SOFTENED = 0.05
# Where the gradient grows by this many nats on the way, another rival's may grow more. Without this
# flag, a chain on a saturating network often ends decades low. ResNet-20 stays well below it.
MOST_STEEPENING = 1.0
# A chain was too hurried if its standard error passes these nats plus this share of the rate.
# Without the flag, an MLP's wrong values double at 130 calls. Without the share, deep inputs of
# ResNet-20 are flagged at 800 calls.
MOST_ERROR = 1.5
MOST_ERROR_SHARE = 0.06
