"""From posterior draws to cell populations."""
