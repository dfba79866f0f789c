"""Choosing the strategy and the precision for this machine."""

import os
import sys
from collections import Counter
from typing import Any

import tensorflow as tf

from keras_prunetrain.backends import local_replicas, worker_count
from keras_prunetrain.processor import cpu_features

_GPU_HINTS = {
    "linux": ' One from NVIDIA needs: pip install "tensorflow[and-cuda]"',
    "win32": " On Windows it can use one only under WSL2.",
}


def make_strategy(cpu_devices: int | None, worker_timeout: float) -> Any:
    """All workers if `TF_CONFIG` is set; else all GPUs, or the logical CPUs asked for."""
    if os.environ.get("TF_CONFIG"):
        if (cpu_devices or 1) > 1:
            raise ValueError("With TF_CONFIG, a worker has one CPU device. Drop --cpu_devices.")
        if cpu_devices:
            tf.config.set_visible_devices([], "GPU")
        options = tf.distribute.experimental.CommunicationOptions(timeout_seconds=worker_timeout)
        return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
    if cpu_devices:
        tf.config.set_visible_devices([], "GPU")
        logical = [tf.config.LogicalDeviceConfiguration()] * cpu_devices
        tf.config.set_logical_device_configuration(
            tf.config.list_physical_devices("CPU")[0], logical
        )
    devices = tf.config.list_logical_devices("CPU" if cpu_devices else "GPU")
    if len(devices) > 1:
        return tf.distribute.MirroredStrategy([device.name for device in devices])
    return tf.distribute.get_strategy()


def describe_devices(strategy: Any) -> str:
    """The line that tells the user what the run trains on."""
    if gpus := tf.config.get_visible_devices("GPU"):
        details = map(tf.config.experimental.get_device_details, gpus)
        names = Counter(detail.get("device_name", "GPU") for detail in details)
        text = "GPU (" + ", ".join(f"{count} x {name}" for name, count in names.items()) + ")"
    else:
        count = local_replicas(strategy)
        text = "CPU" if count == 1 else f"CPU, as {count} logical devices"
    if (workers := worker_count(strategy)) > 1:
        text += f" on this one of {workers} workers"
    if not tf.config.list_physical_devices("GPU"):
        text += f". TensorFlow finds no GPU.{_GPU_HINTS.get(sys.platform, '')}"
    return f"Devices: {text}"


def is_miscompiled(precision: str, jit_compile: bool) -> bool:
    """On a CPU, XLA gives wrong outputs in bfloat16: NaN, for a ResNet that is right without it."""
    return jit_compile and "bfloat16" in precision and not tf.config.get_visible_devices("GPU")


def resolve_precision(precision: str, is_depthwise: bool = False, jit_compile: bool = False) -> str:
    """`auto` is bfloat16 where faster: not if emulated, nor for depthwise layers on a CPU."""
    if is_miscompiled(precision, jit_compile):
        raise ValueError(
            "On a CPU, XLA computes wrong results in bfloat16. Drop --jit_compile or "
            "--precision=mixed_bfloat16."
        )
    if precision != "auto":
        return precision
    if gpus := tf.config.get_visible_devices("GPU"):
        details = [tf.config.experimental.get_device_details(gpu) for gpu in gpus]
        native = all(d.get("compute_capability", (0, 0)) >= (8, 0) for d in details)
    else:
        native = bool(cpu_features() & {"avx512_bf16", "amx_bf16"})
        native = native and not is_depthwise and os.environ.get("TF_ENABLE_ONEDNN_OPTS") != "0"
    return "mixed_bfloat16" if native and not is_miscompiled("bfloat16", jit_compile) else "float32"
