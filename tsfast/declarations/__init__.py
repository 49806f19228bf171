"""What each kernel takes and gives, by name and type, in a module for each.

A module has two named tuples, `Arguments` and `Outputs`. The build turns them into C++ structs, and
the Triton kernels take them as they are. Nothing here imports torch, since the build has none.

A field is a tensor of `_roles.py`, an `int`, a `float`, a `bool`, a `Literal` of strings, another
named tuple, or a tuple of named tuples. The last field may also be a tuple of ints. The first
tensor gives the call its device, and the outputs their dtype.
"""

from tsfast.declarations._layers import Affine, Frequency, Nonlinearity
from tsfast.declarations._layout import (
    Declaration,
    Field,
    Flat,
    Record,
    declaration,
    declarations,
    named,
    tensor_names,
)
from tsfast.declarations._roles import Activation, Integers, Mask, Output, Seed, Weight
