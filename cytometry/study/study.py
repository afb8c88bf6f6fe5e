"""Reading several sources onto the same channels and the same scales."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError
from ..flags import Selection
from ..marker_panel import Panel
from ..metadata.panel_table import as_panel
from ..metadata.sample_sheet import read_sheet
from ..metadata.spillover_table import as_matrix
from ..names import listing
from ..preprocessing import Preprocessing
from ..raw_events import Recording, Share
from ..sample import Sample
from ..transforms import check_options
from .channel_choice import Decision, decide, restrict
from .read import to_sample
from .samples import StudySources
from .screening import Screen
from .shared_channels import choose_channels, common_events, drop_uninformative, saved_columns, select_saved_channels
from .shared_scales import by_channel, fit_preprocessing, rescale, shared_matrix
from .transform_choice import (
    parse_overrides,
)
from .value_checks import note_impossible_scatter, note_repeated_events, note_small_cofactors


@dataclass(frozen=True, eq=False)
class Study:
    """Samples with the same channels, in the same order and on the same scales."""

    samples: list[Sample]
    channels: tuple[str, ...]
    markers: tuple[str, ...]
    preprocessing: Preprocessing
    notices: tuple[str, ...]
    """All that the user should be told, the notices of each sample included."""
    annotations: dict[str, dict[str, str]] = field(default_factory=dict)
    """The further columns of the sample sheet, as text, by sample in its order, and then by column. Or empty."""
    decisions: tuple[Decision, ...] = ()
    """What each channel of the first source was taken to be, and whether it is used."""
    screen: Screen | None = None
    """What gave the samples their `selection`."""


def read_study(
    sources: Any = None,
    *,
    channels: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    dataset: int = 0,
    transform: str | None = None,
    cofactor: float | None = None,
    transforms: Mapping[str, str | float] | Sequence[str] | None = None,
    compensate: bool = True,
    spillover: Any = None,
    sample_column: str | None = None,
    sheet: Any = None,
    preprocessing: Preprocessing | None = None,
    offsets: str | None = None,
    panel: Any = None,
    share: Share | None = None,
    screen: Screen | None = None,
) -> Study:
    """Read a source or a folder, a list of them, or a dict from sample name to source. See `read` for the options.

    Args:
        sources: What to read.
        channels: The channels to keep, by detector or marker name. By default scatter and the stains,
            once for each detector.
        exclude: Channels to drop from the default choice.
        sample_column: The column, or the column of `obs`, that tells the samples of one table apart.
        sheet: A CSV file or a DataFrame with a row for each sample, and a column `file` or `sample` or both.
            Without `sources`, its files are read.
        preprocessing: That of an earlier study, to put new files on its channels and scales.
        panel: A CSV file or a DataFrame of channels and their markers. It names the channels, and narrows the
            default choice to the stains that have a marker, or to CATALYST's class `type`.
        share: Keep only one host's share of each sample.
        screen: How to flag events and apply the user's gate. With it, a tube that is clearly unstable gets a notice.

    Returns:
        The samples, on the chosen channels and one scale.
    """
    transform = check_options(transform, cofactor)
    overrides, matrix = parse_overrides(transforms), as_matrix(spillover, compensate)
    lab_panel, panel_notices = as_panel(panel)
    wanted, unwanted = as_names(channels), as_names(exclude) or []
    if wanted is not None and unwanted:
        raise InputError("--channels and --exclude cannot be combined; give one of them")
    if wanted == []:
        raise InputError("the list of channels is empty; name at least one, or drop --channels")
    if preprocessing is not None:
        if transform or unwanted or overrides:
            raise InputError("a saved preprocessing fixes the channels and transforms; drop the other options")
        preprocessing = select_saved_channels(preprocessing, wanted)
        # Another day's tubes have another day's spillover.
        if matrix:
            preprocessing = replace(preprocessing, spillover=matrix, compensates_tables=True, compensated=True)
        if lab_panel:
            preprocessing = replace(preprocessing, panel=lab_panel)
        compensate, matrix = preprocessing.compensate, preprocessing.spillover

    other_files = [sheet, spillover, panel]
    inputs = StudySources.collect(sources, None if sheet is None else read_sheet(sheet), other_files)
    notices, is_saved = inputs.notices, preprocessing is not None
    notices += panel_notices
    if not is_saved or spillover is not None:
        matrix = shared_matrix(matrix, list(inputs.sources.values()))
    if lab_panel is None:
        earlier = (source.preprocessing.panel for source in inputs.sources.values() if isinstance(source, Sample))
        lab_panel = preprocessing.panel if preprocessing else next(filter(None, earlier), None)
    has_first_rules = preprocessing is not None and preprocessing.version == 1
    assumes_linear = preprocessing.assumes_linear if preprocessing else transform in ("logicle", "arcsinh")
    loaded = inputs.load(
        sample_column,
        None if screen and screen.is_active else share,
        as_spelled=has_first_rules,
        dataset=dataset,
        raw=preprocessing is not None and preprocessing.raw,
        compensate=compensate,
        offsets=offsets,
        spillover=matrix,
        compensates_tables=preprocessing is None or preprocessing.compensates_tables,
        assumes_linear=assumes_linear,
        trusts_keywords=has_first_rules,
    )
    widths: set[int] = set()
    loaded = _prepare(loaded, lab_panel, widths)
    selections: dict[str, Selection] = {}
    unstable: list[str] = []
    if screen:
        loaded = _screened(loaded, screen, inputs, share, selections, unstable)
    if preprocessing is None:
        recordings, decisions = choose_channels(loaded, wanted, unwanted, lab_panel, notices)
        chosen = by_channel(overrides, next(iter(recordings.values())))
        drop_uninformative(recordings, decisions, notices, share)
        preprocessing = replace(
            fit_preprocessing(
                common_events(recordings, share), inputs.samples, transform, cofactor, chosen, compensate, matrix
            ),
            panel=lab_panel,
            array_width=widths.pop() if len(widths) == 1 else None,
        )
    else:
        recordings, decisions = {}, {}
        for name, recording in loaded:
            columns = saved_columns(recording, preprocessing, wanted)
            decisions = decisions or {decision.channel: decision for decision in decide(recording, columns)[0]}
            recordings[name] = restrict(recording, columns)

    for recording in common_events(recordings, share).values():
        notices += note_repeated_events(recording)
    notices += note_impossible_scatter(list(common_events(recordings, share).values()))
    for name, recording in recordings.items():
        rescale(recording, inputs.samples.get(name), preprocessing, is_saved)
    notices += note_small_cofactors(list(common_events(recordings, share).values()), preprocessing.transforms)
    if share:
        for recording in recordings.values():
            recording.events = share.divide(recording)[1]
    plain = [r.origin for r in recordings.values() if r.is_fcs and not (r.is_compensated or r.was_compensated())]
    if plain and (preprocessing.compensated or preprocessing.compensated_already):
        notices.append(f"Not compensated, unlike other samples: {listing(plain)}")
    finished = [to_sample(recording, name, preprocessing) for name, recording in recordings.items()]
    in_order = sorted(inputs.entries.items(), key=lambda item: item[1].line)
    annotations = {name: entry.annotations for name, entry in in_order}
    if screen:
        finished = [replace(sample, selection=selections[sample.name]) for sample in finished]
        notices += screen.notices(finished, unstable, annotations)
    notices = [notice for sample in finished for notice in sample.notices] + notices
    return Study(
        finished,
        preprocessing.channels,
        preprocessing.markers,
        preprocessing,
        tuple(dict.fromkeys(notices)),
        annotations,
        tuple(decisions.values()),
        screen,
    )


def _prepare(
    loaded: Iterator[tuple[str, Recording]], panel: Panel | None, widths: set[int]
) -> Iterator[tuple[str, Recording]]:
    """Name each recording's markers by the panel, and add to `widths` those of the sources without names."""
    for name, recording in loaded:
        if not recording.has_names:
            widths.add(len(recording.channels))
        if panel:
            panel.apply(recording)
        yield name, recording


def _screened(
    loaded: Iterator[tuple[str, Recording]],
    screen: Screen,
    inputs: StudySources,
    share: Share | None,
    selections: dict[str, Selection],
    unstable: list[str],
) -> Iterator[tuple[str, Recording]]:
    """Fill in `selections` and `unstable` as each tube passes, and only then cut out this host's share."""
    for name, recording in loaded:
        selections[name] = screen.select(recording, inputs.samples.get(name))
        if share:
            recording = share.among(len(inputs.sources)).cut(recording)
        if screen.overlooks_instability(recording, share):
            unstable.append(name)
        yield name, recording


def as_names(names: Sequence[str] | None) -> list[str] | None:
    """Accept one name where a list is expected.

    Args:
        names: A name, several, or None.

    Returns:
        A list of names, or None.
    """
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]
