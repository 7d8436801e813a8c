"""The tuned numbers of the tilts, each beside what it trades.

`tests/project/test_tuning.py` shows why each is needed. To measure one again, change it and run
`tests/estimators` for bias and coverage, and `make benchmark` for cost and error.
Rates are estimates of -ln p, in nats.
"""

# What an input may take by default, and the half-width in decades that it aims for.
USUAL_CALLS = 7000
USUAL_TOLERANCE = 0.15
# With fewer calls than this, a fit leaves too few for sampling.
FEWEST_CALLS = 192
# About how many latents one input keeps in memory.
LATENTS_HELD = 128

# Where no two gradients have this cosine, a chain does as well as annealing in fewer calls. Most
# inputs of a two-layer CNN are above it, and nine in ten of ResNet-20's below.
SMOOTH_COSINE = 0.55
# From this usual cosine on, a fit is worth its calls at any depth. Small CNNs stay below it.
GENTLE_COSINE = 0.8

# A score is warped if its gradient's length changes by this factor on the way to the boundary,
# or if it fails this many times nearer than its first draws suggest. ResNet-20 stays below both.
MOST_GROWTH = 4.0
EARLY_CROSSING = 3.5
# Or if gradients of one direction differ in length by this factor, as a plane's never do.
MOST_SPAN = 2.0
# A warped score gets tilts if two of its gradients have this cosine, and else splitting.
ALIGNED_COSINE = 0.9
# Gradients below this mean cosine, as wav2vec 2.0's, lead a chain nowhere. Such an input gets
# splitting too, if it is within the distance that a small budget reaches.
UNRELATED_COSINE = 0.2
SPLITTING_REACH = 4.5

# Starting points. More find more regions, at two calls each.

# For the leading mode of many. On deep networks they spread along ridges that one tilt misses.
EXTRA_STARTS = 5
# They are left out where the gradients at all the first draws have this cosine.
STRAIGHT_COSINE = 0.93
# A score with this few modes may hide several regions in each, so its modes share many starts.
MODES_THAT_SHARE_STARTS = 4
FEWEST_STARTS = 8
MOST_STARTS = 16
# In few dimensions a start sees only its own neighbourhood, and costs little.
MOST_STARTS_IN_LOW_DIMENSION = 96
CALLS_A_START = 32

# Rounds of the fit

# Antithetic pairs a candidate in each round; the first takes a single point.
PAIRS = (0, 1, 2, 2, 4, 4, 4, 4, 4, 4, 4, 4)
# The relative error that a rate may still have after each round. Less drops good candidates.
SLACK = (1.5, 0.5, 0.25, 0.12, 0.06)
# Fewer rounds than this give no tilt that can be trusted, nor a verdict on the floor.
FEWEST_ROUNDS = 4
# How far a tilt may go in each of the first rounds. A longer reach saves rounds, but can leap to
# where a saturating network is flat. A shorter one drops a mode whose slope steepens late.
REACH = (4, 5.5, 8, 12)
# A rate is below the floor once it passes it by these nats. Less is cheaper, and cuts off inputs
# just above the floor.
FLOOR_NATS = 12
# A candidate this far behind the best holds under a percent of the probability.
NEGLIGIBLE = 5.0

# One candidate

# On convolutional networks KL overstated -ln p by a fifth of the roughness. This is twice that.
CURVATURE_GAIN = 0.4
# A ReLU network's residual variance is this many times less than its gradients would allow.
GRADIENT_EXCESS = 6
# A candidate has settled when its last move, and its gradient's error, add less variance to the
# log weights than these. Less costs rounds, and saves samples.
SETTLED_MOVE = 0.5
SETTLED_ERROR = 0.15
# How fast old gradients are forgotten as the tilt moves, and the least share that is kept.
# Keeping more averages out roughness, and follows a curved boundary more slowly.
FORGETTING = 1.5
LEAST_KEPT = 0.2
# Two candidates merge when the squared distance of their directions is what sampling explains, up
# to MOST_EXPLAINED, plus HARMLESS over the squared radius. More blurs close regions.
MOST_EXPLAINED = 0.08
HARMLESS = 0.3

# Doubts. Stricter ones send more sound inputs to costlier methods.

# The least share of the scores' variance that the gradients must account for.
LEAST_EXPLAINED = 0.15
# The cosine from which two gradients belong to one region.
SAME_REGION = 0.75
MOST_REGIONS = 4.5

# Sampling

# Blocks of the first draw and the fewest of a later one, and the most. Small ones overshoot the
# tolerance less, and take more model calls.
FIRST_BLOCKS = 16
FEWEST_BLOCKS = 6
MOST_BLOCKS = 512
# Each later draw is sized to finish this share of the inputs.
TOPPED_UP = 0.7
# Above this variance of the log weights their tail is too heavy to trust their own spread.
MOST_MISMATCH = 2.0
# Sampling needs about this many calls for each unit of distance to stay clear of a flag, times e to
# the growth for each unit of mismatch. Asking for more sends smooth inputs to the rougher chain.
SAMPLES_A_DISTANCE = 21
SAMPLING_GROWTH = 1.6
# Once the fit is paid for, a classifier samples with this share of that. Less gives more flags, and
# more gives more chains, which can follow the wrong rival.
SCANT_SHARE = 0.4
# Above this CoV² x calls, measured on this many pairs, annealing is the cheaper way.
MOST_COST = 120
PAIRS_THAT_SHOW_COST = 500

# Sampling near the boundary

# It is tried from this dimension on, up to this mismatch. Beyond them the parts are uneven, or the
# boundary is too blurred.
WINDOW_DIMENSION = 64
WINDOW_MISMATCH = 0.5
# What stands for BLOCKS near it.
FIRST_BLOCKS_IN_A_WINDOW = 6
FEWEST_BLOCKS_IN_A_WINDOW = 3
# Each part doubles the mixtures to pick from, and so the chance that one lies near the boundary.
MIRRORED_PARTS = 5
# The window's width in nats, before the blur is added. A wider one is safer.
LEAST_WIDTH = 1.0
# This share of the picks ignores the window, which bounds what a wrong one can cost.
ANYWHERE = 0.15

# Annealing

# More particles give a surer interval, and leave fewer temperatures for the same calls.
PARTICLES = 24
# Temperatures: the fewest, and how many more for each unit of mismatch.
FEWEST_STEPS = 3
STEPS_A_MISMATCH = 2.6
# With fewer than this many for each unit the result is flagged.
LEAST_STEPS_A_MISMATCH = 0.75
# Lineages of so few particles understate the spread: by a fifth, on the networks tried.
LINEAGE_INFLATION = 1.4
# An input whose rate passes the floor by these nats for each unit of mismatch is probably below it,
# and first gets this share of the temperatures. Less is cheaper, and more often has to be repeated.
NATS_A_MISMATCH = 2
CONFIRMING_SHARE = 1 / 3
