"""Work out from the user's own code what to call and what counts as a failure.

The user gives only a noise and a module with a step such as this one:

    def validation_step(self, batch):
        x, y = batch
        logits = self.net((x - self.mean) / self.std)
        self.log("acc", (logits.argmax(1) == y).float().mean())

From it the package learns that the noise goes on `x`, that `x` is normalised before `self.net` sees
it, and that a row fails when its largest logit is not that of `y`. It does so in this order:

1. `watching/` follows one real batch through the step. It finds the *verdicts*, which are the
   places where outputs meet targets. Here that is the `==`.
2. `proposals/` turns each verdict into a *proposal*, which is a call and a score. `sources.py` has
   the proposals for a validation step, a plain model and a training step.
3. `proof.py` takes the first proposal that is *proved*: on single rows, it must give what they gave
   in the batch. `replaying/` runs the step again for that, without its side effects.
4. `confirming/` tests the proved rule against the step's *counts*, which are values that move in
   jumps, as `acc` does. The outcome is the call's *check*: confirmed, contradicted or assumed.
   A rule that the user has given is kept as it is, even if a count differs.
5. `sharing.py` makes all ranks, and both models of a comparison, follow one *ruling*, which is the
   part of a proved call that can be handed on.

`settling.py` takes one loader through all of that.
"""
