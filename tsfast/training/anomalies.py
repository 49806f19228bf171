"""How unusual each row's forecast errors are, and the events that the unusual rows form.

Some rows are always hard to forecast, such as the upstroke of a pulse. So an error is measured
against the usual error of the rows that come after similar ones. Those ratios are averaged over
spans of several lengths, and a row's score is that of its most unusual span, in robust standard
deviations. A long span that is far smoother than usual counts too, as a stuck sensor's is.
"""

import numpy as np
import pandas as pd
import torch

from tsfast.data.splits import Starts
from tsfast.training import metrics
from tsfast.training.distributed import Team
from tsfast.training.examples import Examples, doubles
from tsfast.training.network import Network

EVENT_SCORE = 4.0
_SPANS = (1, 3, 9, 27, 81)
_LONG_SPAN = 27
_GAP = 8
_CONTEXT, _NEIGHBOURS, _MOST_CANDIDATES = 32, 24, 4096


@torch.no_grad()
def forecast_errors(network: Network, examples: Examples, starts: Starts) -> np.ndarray:
    """`[2, rows, columns]`: each row's squared error in its last forecast, and its mean in all.

    NaN stands for no forecast or value.
    """
    settings = examples.settings
    sums = torch.zeros(4, *examples.target_values.shape)
    for batch in metrics.batches(examples, starts, Team(examples.device)):
        assert batch.scored is not None
        errors = (network.predict(batch.x, batch.extras) - batch.target).square()
        terms = torch.stack([errors * batch.scored, batch.scored.to(errors)]).cpu()
        ends = batch.starts.cpu()[:, None] + settings.seq_len + settings.pred_len
        places = ends + torch.arange(-errors.shape[1], 0)
        sums[:2].index_add_(1, places[:, 0], terms[:, :, 0])
        sums[2:].index_add_(1, places.flatten(), terms.flatten(1, 2))
    return examples.as_columns(doubles(sums[::2] / sums[1::2]))


def scores(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From `[rows, columns]` standardised values and `forecast_errors`."""
    best = np.full(len(values), np.nan)
    for column, own in zip(values.T, np.sqrt(errors).transpose(2, 0, 1), strict=True):
        rows = np.flatnonzero(np.isfinite(own).all(0))
        if len(rows) < 2:
            best[rows] = np.fmax(best[rows], 0)
            continue
        neighbours = _after_similar(column, rows)
        last, mean = own[:, rows]
        # After a lasting change, large errors may be the usual ones. Their onset still is not.
        for error in (last, mean, np.abs(np.diff(last, prepend=last[0]))):
            best[rows] = np.fmax(best[rows], _too_large(_against_usual(error, neighbours)))
        bends = np.abs(np.diff(column, 2, prepend=column[:2]))[rows]
        best[rows] = np.fmax(best[rows], _too_small(_against_usual(bends, neighbours)))
    return best


def _after_similar(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each of `rows`, the places in it of rows elsewhere that follow the most similar shape."""
    padded = torch.from_numpy(np.pad(column, (_CONTEXT, 0), mode="edge").astype(np.float32))
    shapes = padded.unfold(0, _CONTEXT, 1)[rows]
    shapes = shapes - shapes.mean(1, keepdim=True)
    places = torch.arange(len(rows))
    candidates = places[:: len(rows) // _MOST_CANDIDATES | 1]
    count, found = max(min(_NEIGHBOURS, len(candidates) // 4), 1), []
    for chunk in places.split(1024):
        distances = torch.cdist(shapes[chunk], shapes[candidates])
        distances += 1e6 * ((chunk[:, None] - candidates).abs() <= max(_SPANS))
        found.append(candidates[distances.topk(count, largest=False).indices])
    return torch.cat(found).numpy()


def _against_usual(sizes: np.ndarray, neighbours: np.ndarray) -> pd.Series:
    floor = 0.2 * np.median(sizes) + 1e-4
    return pd.Series((sizes + floor) / (np.median(sizes[neighbours], axis=1) + floor))


def _deviations(level: pd.Series) -> np.ndarray:
    """Above the median, in the standard deviations that the upper decile implies."""
    middle, high = level.quantile([0.5, 0.9])
    return (level.to_numpy() - middle) / (max(high - middle, 0.02) / 1.28)


def _too_large(ratio: pd.Series) -> np.ndarray:
    best = np.zeros(len(ratio))
    for span in (span for span in _SPANS if span == 1 or 8 * span <= len(ratio)):
        around = ratio.rolling(span, 1, center=True)
        # Of the rows that share an unusual span, the one with the largest error leads.
        lead = 0.8 + 0.2 * (ratio / around.max()).to_numpy()
        best = np.maximum(best, lead * _deviations(around.mean() ** 0.5))
    return best


def _too_small(ratio: pd.Series) -> np.ndarray:
    spans = [span for span in _SPANS if _LONG_SPAN <= span <= len(ratio) / 8]
    levels = (-ratio.apply(np.log).rolling(span, center=True).mean() for span in spans)
    return np.fmax.reduce([np.zeros(len(ratio)), *map(_deviations, levels)])


def events(score: pd.Series) -> pd.DataFrame:
    """Stretches of high scores, the strongest first. Each reaches down to half its peak's score."""
    left, found = score.fillna(0).to_numpy().copy(), []
    while left[peak := int(left.argmax())] >= EVENT_SCORE:
        strength = left[peak]
        first, last = (_reach(left, peak, way, strength / 2, np.inf) for way in (-1, 1))
        found.append((*score.index[[first, last, peak]], strength))
        flanks = EVENT_SCORE, strength / 2  # They are no events of their own.
        left[_reach(left, first, -1, *flanks) : _reach(left, last, 1, *flanks) + 1] = 0
    ranks = pd.RangeIndex(1, len(found) + 1, name="rank")
    return pd.DataFrame(found, ranks, ["start", "end", "peak", "score"])


def _reach(score: np.ndarray, row: int, way: int, least: float, most: float) -> int:
    """How far scores of at least `least` go on, before any of `most`.

    The longer the stretch, the longer the gaps that it bridges.
    """
    start = row
    while True:
        ahead = score[row::way][1 : max(_GAP, abs(row - start)) + 1][: max(_SPANS)]
        if not (ahead >= least).any() or (ahead >= most).any():
            return row
        row += way * (int(np.flatnonzero(ahead >= least)[0]) + 1)
