"""Training a model on a series, and using the result."""

from tsfast.training.checkpoint import CheckpointError
from tsfast.training.fitting import fit
from tsfast.training.trained import TrainedModel, load

__all__ = ["CheckpointError", "TrainedModel", "fit", "load"]
