"""Native models with the sizes of a golden file."""

from tsfast.models import AdaWaveNet, SCINet


def scinet(config):
    return SCINet(
        *(config["input_len"], config["output_len"], config["input_dim"]),
        levels=config["num_levels"],
        stacks=config["num_stacks"],
        hidden_ratio=config["hid_size"],
        kernel_sizes=(config["kernel"], 3),
        groups=config["groups"],
        coupling="affine" if config.get("modified", True) else "additive",
        concat_len=config.get("concat_len", 0),
        normalise=False,
    )


def adawavenet(config):
    return AdaWaveNet(
        *(config["seq_len"], config["pred_len"], config["enc_in"]),
        levels=config["lifting_levels"],
        kernel_size=config["lifting_kernel_size"],
        d_model=config["d_model"],
        d_ff=config["d_ff"],
        heads=config["n_heads"],
        layers=config["e_layers"],
        clusters=config["n_clusters"],
    )
