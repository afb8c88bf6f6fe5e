"""Every study, by the name that the command takes."""

from . import (
    accuracy,
    cell_types,
    comparison,
    drift,
    flowpeaks,
    hierarchical,
    labelled,
    multimer,
    scaling,
    sequential,
    skew_t,
    spike_in,
    variants,
)

STUDIES = {
    name: study
    for module in (
        skew_t,
        sequential,
        hierarchical,
        spike_in,
        scaling,
        multimer,
        flowpeaks,
        labelled,
        accuracy,
        cell_types,
        drift,
        comparison,
        variants,
    )
    for name, study in module.STUDIES.items()
}
