"""The lists of safeguards for each way in which the package runs a model."""

from lightning_reliability.model.state import safeguards
from lightning_reliability.model.state.contents import Scope

# As at validation, but with gradients available, at any batch size, and outside autocast.
MEASURING = (
    safeguards.leave_inference_mode,
    safeguards.record_no_gradients,
    safeguards.leave_autocast,
    safeguards.expect_many_batch_sizes,
    safeguards.allow_backward_under_fabric,
    safeguards.enter_eval_mode,
    safeguards.refuse_batch_statistics,
    safeguards.match_the_fast_path,
    safeguards.keep_generators,
    safeguards.keep_contents(),
)

# For a whole `evaluate`, which may move the model, convert it, and have a trainer validate it.
BORROWING = (
    safeguards.leave_inference_mode,
    safeguards.keep_environment,
    safeguards.keep_current_device,
    safeguards.keep_modes,
    safeguards.keep_bookkeeping,
    safeguards.keep_precision_and_gradients,
    safeguards.keep_generators,
    safeguards.keep_contents(Scope.CONTAINERS),
    safeguards.call_train_again,
)

# The user's step or hook is run again. It may count its batches, keep things and draw numbers.
REPEATING = (safeguards.keep_generators, safeguards.keep_contents(Scope.ATTRIBUTES))

# One more pass before a training step. Saving what the model holds would cost more than the pass.
TILTING = (
    safeguards.leave_inference_mode,
    safeguards.record_no_gradients,
    safeguards.forget_cast_weights,
    safeguards.clear_training_flags,
    safeguards.allow_backward_through_recurrent_layers,
)
