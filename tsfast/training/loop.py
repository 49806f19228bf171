"""Epochs of training, with early stopping on validation."""

import contextlib
import inspect
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Adam

from tsfast.data.splits import Parts
from tsfast.models import SCACD, SCINet
from tsfast.stepping import fused_step
from tsfast.training.distributed import Team
from tsfast.training.examples import Examples
from tsfast.training.losses import mean_crps
from tsfast.training.metrics import score
from tsfast.training.network import Drawing, Network

Progress = Callable[[int, int, int], None]

_VALIDATION_DRAWS = 8
_CALIBRATION_WINDOWS = 256
_MOST_POOLED_STEPS = 300  # In an epoch.
_MOMENTS = {"mean": "exp_avg", "square": "exp_avg_sq"}  # Their names in a checkpoint, and in Adam.
_log = logging.getLogger("tsfast")


@dataclass
class History:
    """Each finished epoch's training loss and validation score. None stands for NaN."""

    train: list[float | None] = field(default_factory=list)
    validation: list[float | None] = field(default_factory=list)

    @property
    def best_epoch(self) -> int:
        """From 1, or 0 if no epoch has had a finite score."""
        finite = [(v, epoch) for epoch, v in enumerate(self.validation, start=1) if v is not None]
        return min(finite)[1] if finite else 0


class Trainer:
    """Each epoch seeds itself, so a run can go on from its weights, optimizer and history alone."""

    def __init__(
        self, network: Network, examples: Examples, parts: Parts, team: Team, season: int
    ) -> None:
        self.network, self.examples, self.parts, self.team = network, examples, parts, team
        self.settings = examples.settings
        self._trained = {name: p for name, p in network.named_parameters() if p.requires_grad}
        self.optimizer = _new_adam([*self._trained.values()])
        self.history = History()
        self.best: dict[str, Tensor] = {}
        self.season = season = season if season <= self.settings.seq_len else 1
        self.metric = (
            "loss" if self.settings.pooled else "crps" if network.loss == "crps" else "mse"
        )
        if network.steadying is not None:
            network.steadying.fit_linear(examples, parts, season, lambda b: network.chosen(b.x))
        self._forecaster = self._plain_forecaster()
        if self._forecaster is None:
            self._step = fused_step(team.wrap(network), self.optimizer, torch.mul)
        else:
            loss = mean_crps if network.loss == "crps" else network.loss
            self._step = fused_step(self._forecaster, self.optimizer, loss)

    def _plain_forecaster(self) -> nn.Module | None:
        """What maps a batch's input to its target, if the loss is just the mean of those errors."""
        network, examples = self.network, self.examples
        model: nn.Module = network.model
        has_extras = examples.calendar is not None or self.settings.task == "impute"
        is_partial = (
            network.targets or examples.observed is not None or examples.to_mean is not None
        )
        has_stacks = isinstance(model, SCINet) and len(model.trees) > 1
        if has_extras or is_partial or has_stacks or self.team.size > 1:
            return None
        if isinstance(model, SCACD) and network.loss == "crps":
            model = Drawing(model)
        return model if network.s3 is None else nn.Sequential(network.s3, model)

    @property
    def finished(self) -> bool:
        epochs = len(self.history.validation)
        stalled = epochs - self.history.best_epoch >= self.settings.patience
        return stalled or epochs >= self.settings.epochs

    def step(self, starts: Tensor, lr: float, mask_seed: int = 0) -> Tensor:
        """One update from the whole team's windows. Returns this process's share of the loss."""
        batch = self.examples.batch(self.team.share(starts), mask_seed)
        self.optimizer.param_groups[0]["lr"] = lr
        if self._forecaster is not None:
            return self._step(batch.x, batch.target)
        count: Tensor | int = len(starts) * math.prod(batch.target.shape[1:])
        if batch.scored is not None:
            count = self.team.total(batch.scored.sum()).clamp(min=1)
        # DDP averages the gradients, and these shares are to be added.
        return self._step(batch, self.team.size / count) / self.team.size

    def run_epoch(self, progress: Progress | None = None) -> None:
        settings, history, began = self.settings, self.history, time.perf_counter()
        epoch = len(history.validation) + 1
        seed = int(np.random.SeedSequence([settings.seed, epoch]).generate_state(1)[0])
        chunks = self._drawn(seed).split(settings.batch_size)
        seed_generators(seed + 1 + self.team.rank, self.team.device)
        lr, losses = settings.lr * settings.lr_decay ** (epoch - 1), []
        self.network.train()
        self.examples.prepare(seed)
        for starts in chunks:
            losses.append(self.step(starts, lr, seed))
            if progress is not None:
                progress(epoch, len(losses), len(chunks))
        loss = float(self.team.total(torch.stack(losses).mean()))
        metric, draws = self.metric, _VALIDATION_DRAWS * (settings.loss == "crps")
        with self.network.alone():
            scores = score(
                self.network, self.examples, self.parts.validation, self.team, draws=draws
            )
        history.train.append(loss if math.isfinite(loss) else None)
        history.validation.append(scores[metric] if math.isfinite(scores[metric]) else None)
        if history.best_epoch == epoch:
            self._steady()
            earlier, self.best = self.best, _copied(self.network)
            if settings.loss == "crps":  # A rough one, for a run that is stopped before its end.
                spread = earlier.get("model.spread")
                self.best["model.spread"] = self._calibrated_spread(1) if spread is None else spread
        if settings.loss == "crps" and self.finished and self.best:
            self.calibrate()
        if self.team.rank == 0:
            _log.info(
                f"epoch {epoch}: training {settings.loss} {loss:.4f}, validation {metric} "
                f"{scores[metric]:.4f}{' (best)' * (history.best_epoch == epoch)}, "
                f"{time.perf_counter() - began:.1f} s"
            )

    def _drawn(self, seed: int) -> Tensor:
        """An epoch's windows: all of them, or a sample of a large pool's."""
        train = self.parts.train
        if isinstance(train, range):
            order = torch.randperm(len(train), generator=torch.Generator().manual_seed(seed))
            return order.to(self.team.device)
        count = min(len(train), _MOST_POOLED_STEPS * self.settings.batch_size)
        return self.examples.tensor(np.random.default_rng(seed).choice(train, count, replace=False))

    def _steady(self) -> None:
        network = self.network
        if network.steadying is not None:
            network.steadying.fit_share(
                self.examples,
                self.parts.validation,
                self.season,
                lambda batch: (network.chosen(batch.x), network.unsteadied(batch.x, batch.extras)),
            )

    def calibrate(self) -> None:
        """Sets the best weights' spread."""
        latest = _copied(self.network)
        self.network.restore(self.best | {"model.spread": latest["model.spread"]})
        self.best["model.spread"] = self._calibrated_spread(3)
        self.network.restore(latest)

    def _calibrated_spread(self, rounds: int) -> Tensor:
        """The factor on the noise with which 90% intervals cover 90% of the validation targets.

        Training leaves them too narrow, because it fits the errors on windows that it has seen.
        """
        model, starts, normal = self.network.model, self.parts.validation, NormalDist()
        assert isinstance(model, SCACD)
        starts = starts[:: len(starts) // (_CALIBRATION_WINDOWS << 3 * self.settings.pooled) + 1]
        for _ in range(rounds):
            coverage = score(self.network, self.examples, starts, self.team)["coverage_90"]
            reached = normal.inv_cdf((1 + min(max(coverage, 0.5), 0.99)) / 2)
            model.spread *= normal.inv_cdf(0.95) / reached
        spread = model.spread.clone()
        model.spread.fill_(1)
        return spread

    def state_dict(self) -> dict[str, Tensor]:
        """What resuming needs besides the best weights and the history."""
        owners = {"network": self.network.state_dict(), "adam": self._moments()}
        owners["adam"]["steps"] = next(iter(self.optimizer.state.values()))["step"]
        return {f"{owner}/{k}": t for owner, state in owners.items() for k, t in state.items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        def of(owner: str) -> dict[str, Tensor]:
            return {k.removeprefix(owner): t for k, t in state.items() if k.startswith(owner)}

        self.network.restore(of("network/"))
        stored = of("adam/")
        for name, moment in self._moments().items():
            moment.copy_(stored[name])
        for own in self.optimizer.state.values():
            own["step"].copy_(stored["steps"])

    def _moments(self) -> dict[str, Tensor]:
        return {
            f"{stored}.{name}": self.optimizer.state[parameter][key]
            for name, parameter in self._trained.items()
            for stored, key in _MOMENTS.items()
        }


def _new_adam(parameters: list[nn.Parameter]) -> Adam:
    """As unpickling makes one. The constructor imports PyTorch's compiler, which takes seconds."""
    options = inspect.signature(Adam).parameters.values()
    defaults = {option.name: option.default for option in options if option.name != "params"}
    state: dict[Tensor, dict[str, Tensor]] = defaultdict(dict)
    for parameter in parameters:
        state[parameter] = {name: torch.zeros_like(parameter) for name in _MOMENTS.values()}
        state[parameter]["step"] = torch.zeros(())
    optimizer, groups = Adam.__new__(Adam), [{**defaults, "params": parameters}]
    optimizer.__setstate__({"defaults": defaults, "state": state, "param_groups": groups})
    return optimizer


def _copied(network: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in network.state_dict().items()}


def seed_generators(seed: int, device: torch.device) -> None:
    """Unlike `torch.manual_seed`, this leaves devices that the run does not use alone."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        module = torch.get_device_module(device)
        with module.device(device) if hasattr(module, "device") else contextlib.nullcontext():
            module.manual_seed(seed)
