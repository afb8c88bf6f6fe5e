"""Simulated raw tubes, and small FlowJo workspaces for them."""

from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from cytobayes.cytometry import write_fcs

MARKERS = {"FITC-A": "CD4", "PE-A": "CD8", "APC-A": "Live/Dead"}
NAMESPACES = " ".join(
    f'xmlns:{prefix}="http://www.isac-net.org/std/Gating-ML/v2.0/{name}"'
    for prefix, name in (("gating", "gating"), ("transforms", "transformations"), ("data-type", "datatypes"))
)


def simulate_tube(seed=0, events=6000, dead=0.1, debris=0.1, doublet=0.05):
    """Linear events, and what each one is: CD4 or CD8 cells, monocytes, a rare bright kind, or a fault."""
    rng = np.random.default_rng(seed)
    shares = {"dead": dead, "debris": debris, "doublet": doublet, "margin": 0.01, "monocyte": 0.1, "rare": 0.005}
    shares |= dict.fromkeys(("CD4", "CD8"), (1 - sum(shares.values())) / 2)
    kind = rng.choice(list(shares), events, p=list(shares.values()))

    def by_kind(usual, spread, **others):
        return np.select([kind == name for name in others], list(others.values()), usual) * rng.lognormal(
            0, spread, events
        )

    area = by_kind(6e4, 0.1, monocyte=1.15e5, doublet=1.2e5, dead=5e4)
    area[kind == "debris"] = rng.uniform(3e3, 1.5e4, np.sum(kind == "debris"))
    tube = {
        "Time": rng.exponential(1, events).cumsum(),
        "FSC-A": area,
        "FSC-H": area / by_kind(1.1, 0.025, monocyte=1.2, doublet=1.8),
        "SSC-A": by_kind(3e4, 0.15, monocyte=9e4, doublet=6e4, debris=8e3),
        "FITC-A": by_kind(30, 0.2, CD4=8e3, doublet=8e3, rare=9e4) + rng.normal(0, 50, events),
        "PE-A": by_kind(30, 0.2, CD8=8e3, doublet=8e3, rare=9e4) + rng.normal(0, 50, events),
        "APC-A": by_kind(60, 0.3, dead=1e4, monocyte=900) + rng.normal(0, 50, events),
    }
    tube["FITC-A"][kind == "margin"] = 262_143
    return pd.DataFrame(tube), kind


def write_tube(path, tube, **options):
    path.parent.mkdir(exist_ok=True)
    write_fcs(path, tube, list(tube), [MARKERS.get(name, "") for name in tube], **options)
    return path


def dimension(channel, low=None, high=None, more=""):
    ends = "".join(f' gating:{end}="{value}"' for end, value in (("min", low), ("max", high)) if value is not None)
    return f'<gating:dimension{ends} {more}><data-type:fcs-dimension data-type:name="{channel}"/></gating:dimension>'


def population(name, *dimensions, children="", shape="RectangleGate", inside=1):
    return (
        f'<Population name={quoteattr(name)} owningGroup=""><Gate><gating:{shape} eventsInside="{inside}">'
        f"{''.join(dimensions)}</gating:{shape}></Gate><Subpopulations>{children}</Subpopulations></Population>"
    )


def workspace_tube(path, gates, keywords=None, spill=None):
    """One tube's entry. `spill` is that of FITC-A into PE-A."""
    matrix = ""
    if spill is not None:
        rows = "".join(
            "<transforms:spillover>"
            + "".join(f'<transforms:coefficient data-type:parameter="x" transforms:value="{x}"/>' for x in row)
            + "</transforms:spillover>"
            for row in ((1, spill), (0, 1))
        )
        names = "".join(f'<data-type:parameter data-type:name="{name}"/>' for name in ("FITC-A", "PE-A"))
        matrix = (
            '<transforms:spilloverMatrix name="m" prefix="Comp-" suffix="">'
            f"<data-type:parameters>{names}</data-type:parameters>{rows}</transforms:spilloverMatrix>"
        )
    words = "".join(f'<Keyword name="{name}" value="{value}"/>' for name, value in (keywords or {}).items())
    return (
        f'<Sample><DataSet uri="file:/C:/lab/{path}" sampleID="1"/>{matrix}<Transformations/><Keywords>{words}'
        f'</Keywords><SampleNode name="{path.rpartition("/")[2]}" sampleID="1"><Subpopulations>{gates}'
        "</Subpopulations></SampleNode></Sample>"
    )


def write_workspace(path, *tubes):
    path.write_text(
        f'<Workspace flowJoVersion="10.8.1" {NAMESPACES}><Groups/><SampleList>{"".join(tubes)}</SampleList></Workspace>'
    )
    return path
