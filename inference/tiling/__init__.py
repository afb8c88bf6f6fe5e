"""Quick Gaussian mixtures that tile the events, from which populations are agreed and chains are started."""
