"""`stormgrid.RunResult`, under its first import path."""

from stormgrid.engine.run_record import RunResult

__all__ = ["RunResult"]
