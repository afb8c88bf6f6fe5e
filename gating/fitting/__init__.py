"""One fitter for each model."""
