"""A Student-t component family, written outside the package.

cytobayes gate tube.fcs --model examples/student_t.py:StudentT --out run
python examples/student_t.py    # checks it
"""

from typing import ClassVar

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from cytobayes.inference import Family, calibrate, check_part, log1p
from cytobayes.models import dof_prior, student_log_normalizer


class StudentT(Family):
    """y = ξ + ε/√γ, with ε ~ N(0, Σ) and γ ~ Ga(ν/2, ν/2). Each component has its own ν."""

    name = "student-t"

    # The declaration. ξ and Σ keep the inherited normal-inverse-Wishart prior.

    def sample_components(self, base, scale):
        components = super().sample_components(base, scale)
        return components._replace(dof=numpyro.sample("dof", dof_prior(base)))

    def distribution(self, components):
        return dist.MultivariateStudentT(components.dof, components.location, components.scale_tril)

    def given_latents(self, components):
        precision = numpyro.sample("precision", dist.Gamma(components.dof / 2, components.dof / 2))
        scale_tril = components.scale_tril / jnp.sqrt(precision)[..., None, None]
        return dist.MultivariateNormal(components.location, scale_tril=scale_tril)

    # The Gibbs steps. ν takes Metropolis steps on log(ν − 1), with γ integrated out.

    walk: ClassVar = {"dof": 8.0}

    def log_constant(self, component):
        diagonal = jnp.diagonal(component.scale_tril)
        return student_log_normalizer(component.dof, len(diagonal)) - jnp.log(diagonal).sum()

    def log_density(self, component, values, distance):
        """The rest of the density, from the squared distances that the pass has anyway."""
        return -(component.dof + values.shape[-1]) / 2 * log1p(distance / component.dof)

    def draw_latents(self, own, values, distance):
        """Given γ an event is normal, so a weighted regression then draws ξ and Σ."""
        shape, rate = (own.dof + values.shape[-1]) / 2, (own.dof + distance) / 2
        return {"precision": numpyro.sample("precision", dist.Gamma(shape, rate))}


if __name__ == "__main__":
    reports = check_part(StudentT()), calibrate(StudentT())
    print(*reports, sep="\n\n")
    raise SystemExit(not all(report.passed for report in reports))
