"""The user's job: `gate`, its `Result`, saved runs, the report and the command line.

The public names are those of the top-level package. Nothing is imported here, so that `--help` needs no JAX.
"""

__all__: list[str] = []
