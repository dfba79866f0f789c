"""A LiteRT file as a graph that can be edited and run. A tensor is known by its index."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.tools import flatbuffer_utils

# The operations that do a network's work. Those of the first kind have a kernel and a bias.
LINEAR = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
HEAVY = (*LINEAR, "TRANSPOSE_CONV", "CONV_3D", "BATCH_MATMUL", "UNIDIRECTIONAL_SEQUENCE_LSTM")
Types, Fused = schema.TensorType, schema.ActivationFunctionType
# One example: an array for each input, by its name in the signature.
Sample = dict[str, np.ndarray]

_KINDS = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}


def set_code(code: Any, kind: str) -> None:
    code.builtinCode = getattr(schema.BuiltinOperator, kind)
    code.deprecatedBuiltinCode = min(code.builtinCode, 127)


class Network:
    """Edits act on the main graph, and leave the bodies of loops alone."""

    def __init__(self, content: bytes) -> None:
        self.model = flatbuffer_utils.read_model_from_bytearray(content)
        self.graph = self.model.subgraphs[0]
        self.tensors, self.operations = self.graph.tensors, self.graph.operators or []

    def kind(self, operation: Any) -> str:
        code = self.model.operatorCodes[operation.opcodeIndex]
        return _KINDS[max(code.builtinCode, code.deprecatedBuiltinCode)]

    def shape(self, tensor: int) -> list[int]:
        """A free size counts as 1."""
        return list(self.tensors[tensor].shape or ())

    def width(self, tensor: int) -> int:
        """The size of its last axis. A scalar has one channel."""
        return (self.shape(tensor) or [1])[-1]

    def constant(self, tensor: int, dtype: str = "float32") -> np.ndarray | None:
        data = None if tensor < 0 else self.model.buffers[self.tensors[tensor].buffer].data
        if data is None or self.tensors[tensor].type != getattr(Types, dtype.upper()):
            return None
        return np.frombuffer(data, dtype).reshape(self.shape(tensor))

    def activations(self) -> list[int]:
        """The float tensors that are inputs or computed, in order."""
        every = [*self.graph.inputs, *(x for each in self.operations for x in each.outputs)]
        return [x for x in every if self.tensors[x].type == Types.FLOAT32]

    def readers(self, tensor: int) -> list[Any]:
        return [each for each in self.operations if tensor in each.inputs]

    def writer(self, tensor: int) -> Any | None:
        return next((each for each in self.operations if tensor in each.outputs), None)

    def has_kernel(self, operation: Any) -> bool:
        weights = (self.constant(x) for x in operation.inputs[1:] if x >= 0)
        return self.kind(operation) in LINEAR and all(x is not None for x in weights)

    def reads_channels(self, operation: Any) -> bool:
        """Whether its kernel's last axis goes with that of its input."""
        if not self.has_kernel(operation):
            return False
        channels, columns = (self.shape(x)[-1] for x in operation.inputs[:2])
        return channels == columns or self.kind(operation) == "DEPTHWISE_CONV_2D"

    def bias(self, operation: Any) -> np.ndarray:
        """That of an operation with a kernel."""
        own = self.constant([*operation.inputs, -1][2])
        return np.zeros(self.shape(operation.outputs[0])[-1]) if own is None else own

    def beyond_heavy(self, is_forward: bool) -> list[Any]:
        """The operations before any heavy one, or those after them all."""
        reached: set[int] = set()
        light = []
        for each in self.operations[:: 1 if is_forward else -1]:
            near, far = (each.inputs, each.outputs)[:: 1 if is_forward else -1]
            is_table = self.kind(each) == "GATHER" and self.constant(each.inputs[0]) is not None
            if self.kind(each) in HEAVY or is_table or reached.intersection(near):
                reached.update(x for x in far if x >= 0)
            else:
                light.append(each)
        return light

    def given(self) -> set[int]:
        """The inputs, and what is made of them before any heavy operation."""
        return {*self.graph.inputs, *(x.outputs[0] for x in self.beyond_heavy(True))}

    def like(self, tensor: int) -> int:
        """A new tensor of the same shape."""
        self.tensors.append(copy.copy(self.tensors[tensor]))
        return len(self.tensors) - 1

    def store(self, value: np.ndarray) -> int:
        """A new constant. An old one may be shared, so it is never changed."""
        buffer, tensor = schema.BufferT(), schema.TensorT()
        buffer.data = np.ascontiguousarray(value, "float32").reshape(-1).view("uint8")
        tensor.shape, tensor.buffer = list(value.shape), len(self.model.buffers)
        self.model.buffers.append(buffer)
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def insert(self, place: int, kind: str, inputs: list[int], output: int, **options: Any) -> None:
        code, operation = getattr(schema.BuiltinOperator, kind), schema.OperatorT()
        codes = self.model.operatorCodes
        if code not in (known := [max(x.builtinCode, x.deprecatedBuiltinCode) for x in codes]):
            codes.append(schema.OperatorCodeT())
            set_code(codes[-1], kind)
        operation.opcodeIndex = [*known, code].index(code)
        operation.inputs, operation.outputs = inputs, [output]
        name = f"{kind.title().replace('_', '')}Options"
        operation.builtinOptionsType = getattr(schema.BuiltinOptions, name)
        operation.builtinOptions = getattr(schema, f"{name}T")()
        vars(operation.builtinOptions).update(options)
        self.operations.insert(place, operation)

    def insert_before(self, operation: Any, kind: str, inputs: list[int], **options: Any) -> int:
        """Returns the new operation's output, which has the shape of its first input."""
        output = self.like(inputs[0])
        self.insert(self.operations.index(operation), kind, inputs, output, **options)
        return output

    def insert_affine(self, operation: Any, x: int, scale: Any, shift: Any, fused: int) -> int:
        """The same for a 1x1 depthwise convolution, whose weights int8 holds exactly."""
        inputs = [x, self.store(scale.reshape(1, 1, 1, -1)), self.store(shift + 0 * scale)]
        options = {"strideW": 1, "strideH": 1, "depthMultiplier": 1}
        return self.insert_before(
            operation, "DEPTHWISE_CONV_2D", inputs, fusedActivationFunction=fused, **options
        )

    def content(self, more_outputs: Sequence[int] = ()) -> bytes:
        """The file, with short and unique names, and no constant that nothing reads any more."""
        used = {*self.graph.outputs, *(x for each in self.operations for x in each.inputs)}
        model, graph = copy.copy(self.model), copy.copy(self.graph)
        graph.tensors = list(map(copy.copy, self.tensors))
        for index, tensor in enumerate(graph.tensors):
            if index not in used and self.model.buffers[tensor.buffer].data is not None:
                tensor.buffer, tensor.shape = 0, []
            if index not in (*graph.inputs, *graph.outputs):
                tensor.name = b"t%d" % index
        graph.outputs = [*graph.outputs, *(x for x in more_outputs if x not in graph.outputs)]
        model.subgraphs = [graph, *model.subgraphs[1:]]
        held = {x.buffer for each in model.subgraphs for x in each.tensors}
        held.update(x.buffer for x in model.metadata or ())
        model.buffers = [x if i in held else schema.BufferT() for i, x in enumerate(model.buffers)]
        return bytes(flatbuffer_utils.convert_object_to_bytearray(model))

    def values(self, tensors: Sequence[int], samples: Iterable[Sample]) -> Iterator[list[Any]]:
        """Those of `tensors`, for each sample."""
        loaded = Interpreter(model_content=self.content(tensors), num_threads=1)
        places = {x.name.decode(): x.tensorIndex for x in self.model.signatureDefs[0].inputs}
        shapes = None
        for sample in samples:
            if shapes != (shapes := [x.shape for x in sample.values()]):
                for name, value in sample.items():
                    loaded.resize_tensor_input(places[name], value.shape)
                loaded.allocate_tensors()
            for name, value in sample.items():
                loaded.set_tensor(places[name], value)
            loaded.invoke()
            yield [loaded.get_tensor(x) for x in tensors]
