"""The tuned numbers of the tilts, each beside what it trades.

The frozen results pin most of them, and `tests/methods/test_tuning.py` switches off those that they
miss. To measure one again, change it and run `tests/methods/tilt` and `tests/estimators` for bias
and coverage, and `make benchmark` for cost and error. Rates are estimates of -ln p, in nats.
"""

# What an input may take by default, and the half-width in decades that it aims for. Half the width
# takes four times the calls.
USUAL_CALLS = 7000
USUAL_TOLERANCE = 0.15
# With fewer calls than this, a fit leaves too few for sampling.
FEWEST_CALLS = 192
# About how many latents one input keeps in memory. More makes the groups of inputs smaller.
LATENTS_HELD = 128

# Choosing the method

# Where no two gradients have this cosine, a chain does as well as annealing in fewer calls. Most
# inputs of a two-layer CNN are above it, and nine in ten of ResNet-20's below.
SMOOTH_COSINE = 0.55
# From this usual cosine on, a fit is worth its calls at any depth. Small CNNs stay below it. It
# matters for MLPs and saturating networks on a small budget, where a chain's interval is far wider.
GENTLE_COSINE = 0.8
# A score is warped if its gradient's length changes by this factor on the way to the boundary, as
# DistilBERT's does. ResNet-20 stays below it, and less would take the chain from such networks.
MOST_GROWTH = 4.0
# It is also warped if it fails this many times nearer than its first draws suggest. Without this
# sign, a cliff behind a level plateau is missed. ResNet-20 stays below it.
EARLY_CROSSING = 3.5
# It is also warped if its gradient shrinks by this factor on the way. ResNet-20's stays under 1.4.
# Without this sign, a chain on a cubed margin ends ten decades high.
MOST_FADING = 2.0
# A warped score gets tilts by order if two of its gradients have this cosine, and else scouts or
# splitting. On a straight cliff, tilts reach depths that splitting cannot within a small budget.
ALIGNED_COSINE = 0.9
# Gradients below this mean cosine, as wav2vec 2.0's, lead a chain nowhere, so splitting is used.
UNRELATED_COSINE = 0.2
# That holds only within this distance, which splitting reaches on a small budget. Some deeper
# inputs of ResNet-20 have such gradients too, and need the chain.
SPLITTING_REACH = 4.5
# Sampling needs about this many calls for each unit of distance to stay clear of a flag, times e to
# the growth for each unit of mismatch. Asking for more sends smooth inputs to the rougher chain.
SAMPLES_A_DISTANCE = 21
SAMPLING_GROWTH = 1.6

# Starting points. More find more regions, at two calls each.

# The leading mode of many gets these. They spread along ridges that one misses, which halves the
# error on a small ResNet.
EXTRA_STARTS = 5
# They are left out where the gradients at all the first draws have this cosine. That saves
# MLPs 4 to 9% of their calls.
STRAIGHT_COSINE = 0.93
# A score with this few modes may hide several regions in each, so its modes share many starts.
MODES_THAT_SHARE_STARTS = 4
# Such a score gets one start for so many calls of the fit, between the fewest and the most.
CALLS_A_START = 32
FEWEST_STARTS = 8
MOST_STARTS = 16
# In few dimensions a start sees only its own neighbourhood, and costs little. Beyond them this
# number falls in proportion to the dimension, until it meets MOST_STARTS.
MOST_STARTS_IN_LOW_DIMENSION = 96

# Rounds of the fit

# Antithetic pairs a candidate in each round; the first takes a single point. The early rounds are
# small because most candidates are dropped after them.
PAIRS = (0, 1, 2, 2, 6, 6, 6, 6, 6)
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
# A candidate this far behind the best holds under a percent of the probability, and is dropped.
# More spends calls on rivals that do not matter.
NEGLIGIBLE = 5.0

# One candidate

# On convolutional networks KL overstated -ln p by a fifth of the roughness. This is twice that.
# Less puts inputs with a curved boundary below the floor that are above it.
CURVATURE_GAIN = 0.4
# A ReLU network's residual variance is this many times less than its gradients would allow. Less
# sends inputs to annealing that sampling would finish.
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
# to MOST_EXPLAINED, plus HARMLESS over the squared radius. More blurs close regions, which
# makes intervals miss, and less spends calls on refining one region several times.
MOST_EXPLAINED = 0.08
HARMLESS = 0.3

# Doubts. Stricter ones send more sound inputs to costlier methods.

# The least share of the scores' variance that the gradients must account for. It catches a model
# of which a part has no gradient.
LEAST_EXPLAINED = 0.15
# The cosine from which two gradients belong to one region.
SAME_REGION = 0.75
# A mode whose starts lead to more regions than this probably has others that none has found.
# Without this flag, a quarter of the intervals miss on the largest of an MLP's output errors.
MOST_REGIONS = 4.5

# Sampling

# The blocks of the first draw, and the fewest of a later one. Small draws overshoot the tolerance
# less, and take more passes through the model.
FIRST_BLOCKS = 16
FEWEST_BLOCKS = 6
# The most blocks of one draw. It bounds the memory that the weights take at a fine tolerance.
MOST_BLOCKS = 512
# Above this variance of the log weights their tail is too heavy to trust their own spread, so the
# input is annealed. Deep inputs of small CNNs are above it, and sampling doubles their error.
MOST_MISMATCH = 2.0

# Sampling near the boundary

# It is tried from this dimension on. Below it the parts of a draw are too uneven.
WINDOW_DIMENSION = 64
# It is tried up to this mismatch. Beyond it the boundary is so blurred that intervals fall short.
WINDOW_MISMATCH = 0.5
# Each draw is worth more there, so the first draw has fewer blocks.
FIRST_BLOCKS_IN_A_WINDOW = 5
# Each part doubles the variants to pick from, and so both the chance that one lies near the
# boundary and the time that picking takes.
MIRRORED_PARTS = 7
# A draw gives two samples if its tilt rests on this many coordinates, which saves half of the
# random numbers. On fewer, the two are so alike that the second is a wasted call.
BROAD_TILT = 20
# Short of its edge, the window fades over LEAST_BLUR + BLUR·√mismatch nats.
# More gains less on sharp boundaries. Less gives heavy weights to the failures on curved ones.
LEAST_BLUR = 0.2
BLUR = 2.5
# This share of the picks ignores the window, which bounds what a wrong one can cost.
ANYWHERE = 0.1

# Annealing

# More particles give a surer interval, and leave fewer temperatures for the same calls.
PARTICLES = 24
# A run has at least this many temperatures, and so many more for each unit of mismatch. More keep
# the weights even, and leave fewer runs for the same calls.
FEWEST_STEPS = 3
STEPS_A_MISMATCH = 2.6
# With fewer temperatures than this for each unit, intervals fall short, so the result is flagged.
# Without it, one result in eight on a robust CNN is wrong at 1,500 calls.
LEAST_STEPS_A_MISMATCH = 0.75
# Lineages of so few particles understate the spread: by a fifth, on the networks tried.
LINEAGE_INFLATION = 1.4
