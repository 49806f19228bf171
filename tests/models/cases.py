"""A small version of every model, from 20 steps of 3 channels to 6."""

import torch

from tsfast import models

SMALL = {
    "scinet": (models.SCINet, dict(levels=2, stacks=2, hidden_ratio=2)),
    "adawavenet": (
        models.AdaWaveNet,
        dict(levels=1, d_model=8, d_ff=8, heads=2, layers=1, clusters=2),
    ),
    "scanet": (models.SCANet, dict(d_model=4, heads=2, patch_len=4, stride=2, dilations=(1, 2))),
    "scanet-mixed": (models.SCANet, dict(mode="mixed", d_model=4, heads=2, dilations=(1, 2))),
    "scacd": (models.SCACD, dict(latent=4, hidden=8)),
    "dlinear": (models.DLinear, dict(window=5)),
}


def small(name, sizes=(20, 6, 3), **options):
    kind, defaults = SMALL[name]
    model = kind(*sizes, **defaults | options)
    for parameter in model.parameters():  # One that starts at zero would hide what lies before it.
        if not parameter.any() and not options.get("interpolate"):
            torch.nn.init.normal_(parameter, std=0.1)
    return model
