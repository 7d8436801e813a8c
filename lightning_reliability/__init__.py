"""The probability that noise makes a model fail, by rare-event simulation."""

from lightning_reliability.aliases import register_aliases
from lightning_reliability.critical import CriticalScale, critical_scale
from lightning_reliability.errors import ReliabilityWarning
from lightning_reliability.estimate import Certificate, Estimate, Status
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
from lightning_reliability.evaluation.compare import compare
from lightning_reliability.evaluation.comparison import ModelComparison
from lightning_reliability.evaluation.evaluate import evaluate
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.functional import certify, failure_probability
from lightning_reliability.metric import FailureProbability
from lightning_reliability.monitor.callback import ReliabilityMonitor
from lightning_reliability.noise.augmentation import Augmentation
from lightning_reliability.noise.ball import UniformBall
from lightning_reliability.noise.base import Noise
from lightning_reliability.noise.columns import Columns
from lightning_reliability.noise.compose import Compose
from lightning_reliability.noise.corruptions import common_corruptions
from lightning_reliability.noise.custom import CustomNoise
from lightning_reliability.noise.decoding import Sampling
from lightning_reliability.noise.graphs import EdgeDrop
from lightning_reliability.noise.images import Affine, Blur, ColorJitter
from lightning_reliability.noise.independent import Gaussian, Laplace, Uniform
from lightning_reliability.noise.nataf import Nataf
from lightning_reliability.noise.sensors import GaussianSNR, Rician, Shot, Speckle
from lightning_reliability.noise.sparse import CategorySwap, Impulse, Missing
from lightning_reliability.noise.text import Typos
from lightning_reliability.report.history import History
from lightning_reliability.report.record import Record
from lightning_reliability.scores.classes import TopK
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.detection import MissedObject, PhantomObject
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance
from lightning_reliability.scores.says import Says
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.training.callback import ReliabilityTraining
from lightning_reliability.training.tilting import tilted_sample

__all__ = [
    "AMS",
    "FORM",
    "FOSM",
    "PIMAIS",
    "SORM",
    "AdversarialIS",
    "Affine",
    "AnnealedTilt",
    "Augmentation",
    "Auto",
    "Blur",
    "CategorySwap",
    "Certificate",
    "ColorJitter",
    "Columns",
    "Compose",
    "CriticalScale",
    "CrossEntropyIS",
    "CustomNoise",
    "Dice",
    "EdgeDrop",
    "Estimate",
    "Estimator",
    "Evaluation",
    "FailureProbability",
    "Gaussian",
    "GaussianSNR",
    "History",
    "Impulse",
    "Laplace",
    "LastParticle",
    "LineSampling",
    "MissedObject",
    "Missing",
    "ModelComparison",
    "MonteCarlo",
    "MultiLabel",
    "Nataf",
    "Noise",
    "PhantomObject",
    "PixelError",
    "Record",
    "ReliabilityMonitor",
    "ReliabilityTraining",
    "ReliabilityWarning",
    "Rician",
    "Sampling",
    "Says",
    "Shot",
    "Speckle",
    "Status",
    "TemperedSMC",
    "Tolerance",
    "TopK",
    "Typos",
    "Uniform",
    "UniformBall",
    "WordErrors",
    "certify",
    "common_corruptions",
    "compare",
    "critical_scale",
    "evaluate",
    "failure_probability",
    "tilted_sample",
]

register_aliases()
