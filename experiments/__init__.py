"""Simulators, the studies behind the documented figures, and benchmarks. They are run from the command line."""

__all__: list[str] = []
