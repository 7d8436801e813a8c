"""The estimators, and their names."""

from lightning_reliability.errors import check_choice
from lightning_reliability.estimators.adversarial_is import AdversarialIS
from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.annealed_tilt import AnnealedTilt
from lightning_reliability.estimators.approximations import FORM, FOSM, SORM
from lightning_reliability.estimators.auto import Auto
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.estimators.cross_entropy import CrossEntropyIS
from lightning_reliability.estimators.last_particle import LastParticle
from lightning_reliability.estimators.line_sampling import LineSampling
from lightning_reliability.estimators.monte_carlo import MonteCarlo
from lightning_reliability.estimators.pimais import PIMAIS
from lightning_reliability.estimators.tempered_smc import TemperedSMC

ESTIMATORS: dict[str, type[Estimator]] = {
    "auto": Auto,
    "annealed-tilt": AnnealedTilt,
    "adv-is": AdversarialIS,
    "ams": AMS,
    "last-particle": LastParticle,
    "monte-carlo": MonteCarlo,
    "smc": TemperedSMC,
    "line-sampling": LineSampling,
    "cross-entropy": CrossEntropyIS,
    "pi-mais": PIMAIS,
    "form": FORM,
    "sorm": SORM,
    "fosm": FOSM,
}


def resolve_estimator(estimator: str | Estimator) -> Estimator:
    """Return the estimator itself, or the one of that name with its default settings."""
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type) and issubclass(estimator, Estimator):
        raise TypeError(f"`estimator` must be an instance: write {estimator.__name__}().")
    check_choice("estimator", estimator, ESTIMATORS)
    return ESTIMATORS[estimator]()
