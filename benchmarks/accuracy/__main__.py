"""Rerun the named studies, or all, and rewrite their tables in docs/accuracy.md."""

import argparse

import torch

from benchmarks.accuracy import anomalies, forecasting, many, reconstruction, s3, scinet, short
from benchmarks.tables import publish

STUDIES = {
    "many": many.study,
    "short": short.without_options,
    "seeds": short.seeds,
    "scinet": scinet.short_horizons,
    "forecasting": forecasting.all_channels,
    "long-inputs": forecasting.long_inputs,
    "scacd": forecasting.one_channel,
    "reconstruction": reconstruction.study,
    "ablations": scinet.ablations,
    "s3-forecasting": s3.forecasting,
    "s3-classification": s3.classification,
    "anomalies": anomalies.study,
    "planted": anomalies.planted,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
names = parser.parse_args().studies or STUDIES
if unknown := set(names) - set(STUDIES):
    parser.error(f"there is no study {', '.join(unknown)}")
torch.set_num_threads(1)  # The order of sums, and so the last digits, follow the thread count.
for name in names:
    publish("docs/accuracy.md", name, STUDIES[name]())
