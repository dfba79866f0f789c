"""Made-up run logs, for testing the report without training anything."""

import numpy as np

from keras_prunetrain.saving.formats import RUN_LOG


def cost(share=1.0, batch_size=100):
    return {
        "flops": 8e7 * share,
        "params": round(250_000 * share),
        "gradient_bytes": round(1_000_000 * share),
        "batch_norm_bytes": 4e6 * share**0.5,
        "memory_bytes": 3e6 * share**0.5 * batch_size,
        "batch_size": batch_size,
    }


def made_up_run(name="small", epochs=4, widths=(8, 16, 16), rebuilds=((1, 0.5), (2, 0.25))):
    """A run of 1,000 examples an epoch. `rebuilds` holds (epochs done, share of the model left).

    The batch doubles once a quarter of the model is left, and the last layer is removed.
    """
    rebuilds = [(epoch, share) for epoch, share in rebuilds if epoch <= epochs]

    def share_at(time):
        return min([1.0, *(share for epoch, share in rebuilds if epoch <= time)])

    names = [f"conv_{index}" for index in range(len(widths))]
    kept = [round(width * share_at(epochs) ** 0.5) for width in widths]
    if rebuilds:
        kept[-1] = 0
    last_rebuild = max((epoch for epoch, _ in rebuilds), default=epochs)
    return {
        **RUN_LOG.header,
        "name": name,
        "method": "prunetrain" if rebuilds else "dense",
        "dataset": "made-up",
        "settings": {"penalty_ratio": 0.2, "interval": None, "milestones": [2, 3]},
        "replicas": 1,
        "coefficient": 2.5e-4 if rebuilds else None,
        "threshold": 1e-4,
        "wall_seconds": 12.5 * epochs,
        "dense": cost(),
        "epochs": [_epoch(index, share_at(index), share_at(index + 1)) for index in range(epochs)],
        "rebuilds": [
            {
                "epoch": float(epoch),
                "seconds": 1.5,
                "flops_ratio": share,
                "params": cost(share)["params"],
                "removed_layers": names[-1:] if epoch == last_rebuild else [],
            }
            for epoch, share in rebuilds
        ],
        "layers": [
            _layer(*layer, epochs, last_rebuild) for layer in zip(names, widths, kept, strict=True)
        ],
        "inference": {
            "10": {"dense": 1000.0, "pruned": 1500.0},
            "100": {"dense": 2000.0, "pruned": 4500.0},
        },
        "gating": {
            "union": {"flops": 2e7, "images_per_second": 4400.0},
            "gating": {"flops": 1.8e7, "images_per_second": 3300.0},
        },
    }


def _epoch(index, share, share_at_end):
    batch_size = 200 if share <= 0.25 else 100
    error = 1 / (index + 2)
    return {
        "epoch": index,
        "logs": {
            "loss": 3 * error,
            "accuracy": 1 - error,
            "val_loss": 3 * error + 0.1,
            "val_accuracy": 0.95 - error,
        },
        "seconds": 12.0,
        "steps": 1000 // batch_size,
        "examples": 1000,
        "step_seconds": 0.003 * batch_size * share**0.5,
        "batch_size": batch_size,
        "learning_rate_scale": batch_size / 100,
        "training_flops": 3000 * 8e7 * share,
        "dense_training_flops": 3000 * 8e7,
        "cost": cost(share_at_end, batch_size),
    }


def _layer(name, before, after, epochs, last_rebuild):
    random = np.random.default_rng(before)
    peaks = np.exp(random.normal(-2, 0.6, before) + random.normal(0, 0.1, (epochs, before)))
    removal = random.uniform(0.3, 1, before - after) * last_rebuild + 1
    progress = np.arange(1, epochs + 1)[:, None] / removal
    peaks[:, after:] *= np.where(progress < 1, 1e-5 ** (progress**3), np.nan)
    return {
        "name": name,
        "before": before,
        "after": after,
        "channel_density": (after / before) ** 2,
        "weight_density": 0.9 * (after / before) ** 2,
        "peaks": np.where(np.isnan(peaks), None, peaks).tolist(),
    }
