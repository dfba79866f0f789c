"""Seeing the products that eager code makes with a variable, however the code spells them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tensorflow.python.framework import op_callbacks

_SAME = ("Cast", "Identity")
_PRODUCTS = ("BatchMatMul", "Conv2D", "Conv3D", "Einsum", "MatMul")


@contextmanager
def noting_products(kernels: list[tuple[Any, Any]]) -> Iterator[list[tuple[Any, Any, Any]]]:
    """`kernels` has tensors, each with a key. The list gets a product's key, data and result."""
    known = {id(tensor): (tensor, key) for tensor, key in kernels}
    found: list[tuple[Any, Any, Any]] = []

    def note(kind: str, inputs: Any, attributes: Any, outputs: Any, *_: Any, **__: Any) -> None:
        keys = [known[id(x)][1] for x in inputs if id(x) in known]
        if keys and kind in _SAME:
            known[id(outputs[0])] = outputs[0], keys[0]
        elif keys and kind.startswith(_PRODUCTS):
            found.extend((keys[0], x, outputs[0]) for x in inputs if id(x) not in known)

    if kernels:
        op_callbacks.add_op_callback(note)
    try:
        yield found
    finally:
        if kernels:
            op_callbacks.remove_op_callback(note)
