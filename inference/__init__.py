"""How the models are fitted: kernels, the start, and the chain driver. These are internal so far."""

__all__: list[str] = []
