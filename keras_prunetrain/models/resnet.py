"""Post-activation residual networks."""

from typing import Any

from keras import layers

from keras_prunetrain.models.blocks import conv_norm, conv_norm_relu


def cifar_resnet(x: Any, blocks: int, bottleneck: bool = False) -> Any:
    x = conv_norm_relu(x, "stem", 16)
    return _stages(x, [(16, blocks), (32, blocks), (64, blocks)], bottleneck)


def imagenet_resnet50(x: Any) -> Any:
    x = conv_norm_relu(x, "stem", 64, size=7, stride=2)
    x = layers.MaxPooling2D(3, 2, "same", name="stem_pool")(x)
    return _stages(x, [(64, 3), (128, 4), (256, 6), (512, 3)], bottleneck=True)


def _stages(x: Any, stages: list[tuple[int, int]], bottleneck: bool) -> Any:
    for stage, (width, blocks) in enumerate(stages, 1):
        for block in range(1, blocks + 1):
            stride = 2 if stage > 1 and block == 1 else 1
            x = _block(x, f"stage{stage}_block{block}", width, stride, bottleneck)
    return x


def _block(x: Any, name: str, width: int, stride: int, bottleneck: bool) -> Any:
    if bottleneck:
        branch = conv_norm_relu(x, f"{name}_conv1", width, size=1)
        branch = conv_norm_relu(branch, f"{name}_conv2", width, stride=stride)
        branch = conv_norm(branch, f"{name}_conv3", 4 * width, size=1)
    else:
        branch = conv_norm_relu(x, f"{name}_conv1", width, stride=stride)
        branch = conv_norm(branch, f"{name}_conv2", width)
    if stride != 1 or x.shape[-1] != branch.shape[-1]:
        x = conv_norm(x, f"{name}_shortcut", branch.shape[-1], size=1, stride=stride)
    return layers.ReLU(name=f"{name}_relu")(layers.Add(name=f"{name}_add")([x, branch]))
