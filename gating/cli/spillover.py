"""`cytobayes spillover`: a matrix from single-stain controls. It needs no JAX."""

from pathlib import Path
from typing import Annotated

import typer

from . import execute
from .console import say, show_table

_MOST_RESIDUES = 10


def spillover(
    out: Annotated[Path, typer.Option(help="A new or empty folder for the matrix and the plots.", metavar="DIR")],
    controls: Annotated[
        list[Path] | None,
        typer.Argument(help="The single stains and any unstained tube, or their folder.", metavar="CONTROLS..."),
    ] = None,
    sheet: Annotated[
        Path | None,
        typer.Option(
            help="A table of each control's file and channel, or Unstained. By default they are found from the events.",
            metavar="FILE",
        ),
    ] = None,
) -> None:
    """Compute a spillover matrix from single-stain controls. Spectral unmixing is not supported."""
    execute.check(out, controls, sheet)
    from ..spillover import compute_spillover

    result = compute_spillover(controls, sheet=sheet)
    result.save(out)
    say("Each control's detector, " + ("by the sheet:" if sheet else "as found from its events; --sheet overrides it:"))
    show_table(("control", "detector", "dark events", "bright events"), result.controls.to_numpy().tolist())
    residues = result.residues
    notable = residues.loc[residues["notable"]].sort_values("residue", key=abs, ascending=False)
    if len(notable):
        say(f"The files' own matrix leaves a residue in {len(notable)} pairs; the largest, with the medians there:")
        show_table(
            ("dye", "into", "dark", "bright", "residue %"),
            [
                (dye, into, round(dark), round(bright), round(100 * residue, 1))
                for _, dye, into, dark, bright, residue, _ in notable.to_numpy().tolist()[:_MOST_RESIDUES]
            ],
        )
    else:
        say("The files' own matrix leaves no notable residue." if len(residues) else "The files hold no matrix.")
    say(f"Matrix, for --spillover: {out / 'spillover.csv'}   Report: {out / 'report.html'}")
