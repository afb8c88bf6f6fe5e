"""`python -m cytobayes.gating.cli`."""

from .app import main

main()
