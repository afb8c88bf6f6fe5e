"""The models that a run can fit, with what must be known of each before JAX is imported."""

from typing import Any, NamedTuple

DRAWS, PEAKS = "draws", "peaks"


class Model(NamedTuple):
    """A kind of model.

    Attributes:
        title: What a message calls it.
        fitter: Its `Fitter`, as "module.Class" in `gating.fitting`.
        uses: The options that have an effect on it, by their `Option.needs`.
        samples: The choices of `samples` that it takes. The first is its default.
        command: The command that fits it.
    """

    title: str
    fitter: str
    uses: tuple[str, ...] = (DRAWS,)
    samples: tuple[str, ...] = ("joint", "sequential", "separate", "pooled")
    command: str = "gate"

    @property
    def has_draws(self) -> bool:
        """Whether it has a posterior."""
        return DRAWS in self.uses


MIXTURE = Model("a mixture", "mixture.MixtureFitter")
TYPES = Model("the model of named types", "cell_types.TypeFitter")
MODELS = {
    "types": TYPES,
    "flowpeaks": Model("flowPeaks", "flowpeaks.PeakFitter", uses=(PEAKS,), samples=("pooled", "separate")),
    "multimer": Model("the multimer model", "multimer.MultimerFitter", command="decode"),
}


def model_called(name: Any) -> Model:
    """The model that a value of the option `model` stands for. Every family and variant is a mixture."""
    return MODELS.get(name, MIXTURE) if isinstance(name, str) else MIXTURE
