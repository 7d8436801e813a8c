"""What is called on a batch and how it is scored. `rule/` finds that out, and proves it."""
