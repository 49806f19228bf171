"""Upstream `state_dict`s in the native models."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

from tsfast.interop._trees import CHILDREN, CURE_LAB, TSLIB
from tsfast.models import AdaWaveNet, SCINet
from tsfast.nn import SCITree

Model = TypeVar("Model", SCINet, SCITree, AdaWaveNet)
State = dict[str, Tensor]

_PAIR = ("weight", "bias")
# Upstream stores these, and either derives them from its arguments or never reads them.
_UNUSED = ("inv_timescales", "rev_seasonal.")


def load_upstream(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Load the authors' weights into a model that was built with the same sizes, and return it.

    `SCINet` takes those of cure-lab/SCINet or PyPOTS, which do not normalise, so build it with
    `normalise=False` and their `concat_len`. `SCITree` takes one tree, Time-Series-Library's too.
    `AdaWaveNet` takes its authors'. A prefix that all keys share, such as `module.`, is ignored.
    If anything does not fit, the model is left as it was.
    """
    if isinstance(model, SCINet) and model.normalise:
        raise ValueError(
            "upstream's SCINet does not normalise; build the model with normalise=False"
        )
    converted = convert(model, state_dict)
    wanted = model.state_dict()
    for name, tensor in wanted.items():
        if name not in converted or converted[name].shape != tensor.shape:
            got = list(converted[name].shape) if name in converted else "nothing"
            raise ValueError(
                f"the model's {name} is {list(tensor.shape)}; the state_dict gives {got}"
            )
    if extra := sorted(converted.keys() - wanted.keys()):
        raise ValueError(f"the model has no place for {extra[0]}, which the state_dict gives")
    model.load_state_dict(converted)
    return model


def convert(model: Model, state_dict: Mapping[str, Tensor]) -> State:
    source = _without_common_prefix(dict(state_dict))
    try:
        if isinstance(model, SCITree):
            state = _tree(source, "", len(model.w1))
        elif isinstance(model, SCINet):
            state = _scinet(source, model)
        elif isinstance(model, AdaWaveNet):
            state = _adawavenet(source, model)
        else:
            raise TypeError(
                f"model must be a SCINet, SCITree or AdaWaveNet; got {type(model).__name__}"
            )
    except KeyError as error:
        raise ValueError(f"the state_dict lacks {error}, which this model needs") from None
    if left := [key for key in source if not key.startswith(_UNUSED)]:
        raise ValueError(f"the model has no place for {left[0]} and {len(left) - 1} more keys")
    return state


def _without_common_prefix(source: State) -> State:
    while len(heads := {key.partition(".")[0] for key in source}) == 1:
        if heads & {CURE_LAB[0][0], TSLIB[0][0]} or not all("." in key for key in source):
            break
        source = {key.partition(".")[2]: tensor for key, tensor in source.items()}
    return source


def _tree(source: State, root: str, blocks: int) -> State:
    nodes = [root]
    for index in range(blocks // 2):
        nodes += [f"{nodes[index]}{child}." for child in CHILDREN]
    paths = TSLIB if any(key.startswith(root + TSLIB[0][0]) for key in source) else CURE_LAB
    branches = [node + ".".join(path) for node in nodes for path in paths]
    parts = {"w1": "1.weight", "b1": "1.bias", "w2": "4.weight", "b2": "4.bias"}
    return {
        ours: torch.stack([source.pop(f"{b}.{theirs}") for b in branches]).unflatten(0, (blocks, 4))
        for ours, theirs in parts.items()
    }


def _scinet(source: State, model: SCINet) -> State:
    state: State = {}
    for index, tree in enumerate(model.trees):
        assert isinstance(tree, SCITree)
        packed = _tree(source, f"blocks{index + 1}.SCINet_Tree.", len(tree.w1))
        state |= {f"trees.{index}.{name}": tensor for name, tensor in packed.items()}
        state[f"decoders.{index}.weight"] = source.pop(f"projection{index + 1}.weight").flatten(1)
    return state


def _adawavenet(source: State, model: AdaWaveNet) -> State:
    state = {"trend.assignment": source.pop("clusters").long()}
    for part in _PAIR:

        def take(key: str, part: str = part) -> Tensor:
            return source.pop(f"{key}.{part}")

        own = {
            "embedding.": take("enc_embedding.value_embedding"),
            "encoder_norm.": take("encoder.norm"),
            "unembedding.": take("lowrank_projection"),
            "projection.": take("projection"),
            "trend_norm.": source.pop(f"rev_trend.affine_{part}"),
            "trend.": torch.stack(
                [take(f"trend_linear.linear_layers.{i}") for i in range(len(model.trend.weight))]
            ),
        }
        for i in range(len(model.levels)):
            level, linear = f"levels.{i}", f"linear_level_{i}.0"
            own[f"{level}.skip."] = take(f"linear_levels.{linear}")
            # Summed in float64, so that a float64 model gets no rounding that upstream lacks.
            both = [
                take(f"coef_{name}_levels.{linear}").cpu().double() for name in ("linear", "dec")
            ]
            own[f"{level}.detail."] = both[0] + both[1]
            for ours, theirs in (("predict", "P"), ("update", "U")):
                split = f"encoder_levels.encoder_level_{i}.wavelet.{theirs}"
                merge = f"decoder_levels.decoder_level_{i}.inverse_wavelet.wavelet.{theirs}"
                own[f"{level}.analysis.{ours}."] = take(f"{split}.1")
                own[f"{level}.analysis.{ours}.norm_"] = take(f"{split}.3")
                own[f"{level}.synthesis.{ours}."] = take(f"{merge}.1")
                own[f"{level}.synthesis.{ours}.second_"] = take(f"{merge}.3")
        for i in range(len(model.encoder)):
            ours, theirs = f"encoder.{i}", f"encoder.attn_layers.{i}"
            projections = [
                take(f"{theirs}.attention.{n}_projection") for n in ("query", "key", "value")
            ]
            own[f"{ours}.query_key_value."] = torch.cat(projections)
            own[f"{ours}.output."] = take(f"{theirs}.attention.out_projection")
            own[f"{ours}.first_norm."] = take(f"{theirs}.norm1")
            own[f"{ours}.second_norm."] = take(f"{theirs}.norm2")
            for name, convolution in (("widen", "conv1"), ("narrow", "conv2")):
                tensor = take(f"{theirs}.{convolution}")
                own[f"{ours}.{name}."] = tensor[..., 0] if part == "weight" else tensor
        state |= {prefix + part: tensor for prefix, tensor in own.items()}
    return state
