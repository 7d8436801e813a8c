"""Forwards to `migrations.py`."""

from lightning_reliability.migrations import monitor_state as migrated  # SHIM

__all__ = ["migrated"]
