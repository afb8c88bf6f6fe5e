"""Several samples on one panel and one scale."""
