"""The `cytobayes` command."""

from .app import main as main
