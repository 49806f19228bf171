"""Writes a release's files: `PYTHONPATH=.:testing python write.py FOLDER`, in its checkout."""

import copy
import sys
import zipfile
from pathlib import Path

import torch

import tsfast
from tests.interop import kinds
from tests.models.cases import SMALL, small


def expected(module, inputs):
    outputs = module(*inputs)
    outputs = list(outputs) if isinstance(outputs, tuple) else [outputs]
    parameters, grads = dict(module.named_parameters()), {}
    if parameters:
        loss = sum(y.sin().sum() for y in outputs)
        found = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        grads = dict(zip(parameters, found, strict=True))
    return {"inputs": inputs, "outputs": [y.detach() for y in outputs], "grads": grads}


def export(module, inputs, path):
    """Without the stack traces, which name the folder that it was written in."""
    program = torch.export.export(copy.deepcopy(module), tuple(inputs))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def main(folder):
    torch.manual_seed(0)
    folder.mkdir()
    assert tsfast.ops.__all__
    schemas = [str(s) for s in torch._C._jit_get_all_schemas() if s.name.startswith("tsfast::")]
    (folder / "schemas.txt").write_text("".join(f"{schema}\n" for schema in sorted(schemas)))
    groups = {
        "models": {name: (small(name).eval(), [torch.randn(2, 20, 3)]) for name in SMALL},
        "swapped": {name: kinds.pair(name)[1:] for name in kinds.KINDS},
    }
    results = {}
    for group, members in groups.items():
        torch.save({name: pair[0] for name, pair in members.items()}, folder / f"{group}.pickle")
        for name, (module, inputs) in members.items():
            results[name] = expected(module, inputs)
            if name != "clustered":  # Its code branches on values, so it cannot be exported.
                file = f"{name.replace(' ', '-')}.pt2"
                export(module, inputs, folder / file)
                results[file] = results[name]
    torch.save(results, folder / "expected.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
