"""The engine's third axis: chains, their checkpoints, and the driver that runs them."""
