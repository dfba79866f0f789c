"""This process's place among the workers, read from `TF_CONFIG` before the workers connect."""

import json
import os


def is_chief() -> bool:
    """Whether this is the process that writes the output folder."""
    if not (text := os.environ.get("TF_CONFIG")):
        return True
    try:
        config = json.loads(text)
        job, index = config["task"]["type"], int(config["task"]["index"])
        config["cluster"][job][index]
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            'TF_CONFIG must look like {"cluster": {"worker": ["host1:port", "host2:port"]}, '
            f'"task": {{"type": "worker", "index": 0}}}}. Received: {text}'
        ) from None
    return index == 0 and (job == "chief" or "chief" not in config["cluster"])
