"""Choosing the strategy and the precision for this machine."""

import json
import os
from typing import Any

import tensorflow as tf

from keras_prunetrain.processor import cpu_features


def make_strategy(cpu_devices: int | None, worker_timeout: float) -> Any:
    """All workers if `TF_CONFIG` is set; else all GPUs, or the logical CPUs asked for."""
    if os.environ.get("TF_CONFIG"):
        if (cpu_devices or 1) > 1:
            raise ValueError("With TF_CONFIG, a worker has one CPU device. Drop --cpu_devices.")
        _check_tf_config(os.environ["TF_CONFIG"])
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


def _check_tf_config(text: str) -> None:
    try:
        config = json.loads(text)
        config["cluster"][config["task"]["type"]][int(config["task"]["index"])]
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            'TF_CONFIG must look like {"cluster": {"worker": ["host1:port", "host2:port"]}, '
            f'"task": {{"type": "worker", "index": 0}}}}. Received: {text}'
        ) from None


def resolve_precision(precision: str, is_depthwise: bool = False) -> str:
    """`auto` is bfloat16 where faster: not if emulated, nor for depthwise layers on a CPU."""
    if precision != "auto":
        return precision
    if gpus := tf.config.get_visible_devices("GPU"):
        details = [tf.config.experimental.get_device_details(gpu) for gpu in gpus]
        native = all(d.get("compute_capability", (0, 0)) >= (8, 0) for d in details)
    else:
        native = bool(cpu_features() & {"avx512_bf16", "amx_bf16"})
        native = native and not is_depthwise and os.environ.get("TF_ENABLE_ONEDNN_OPTS") != "0"
    return "mixed_bfloat16" if native else "float32"
