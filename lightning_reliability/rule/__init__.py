"""Find, prove and confirm what is called and what fails, for every way of measuring.

- A *verdict* is a place in a step where outputs meet targets.
- A *proposal* is a call and a score. It is *proved* if single rows repeat what the batch gave.
- A *count* is a value of the step's that moves in jumps. It *confirms* a rule by jumping where that
  fails. The outcome is the call's *check*.
- A *ruling* is the part of a proved call that other ranks, or another model, can follow.
"""
