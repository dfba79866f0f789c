"""Whether a rebuild saves more time than it takes."""

import tensorflow as tf

from keras_prunetrain.graph.cost import term_sizes, work
from keras_prunetrain.sparsity.plan import Plan, Prunable

# What a rebuild costs for each layer, in `work`. Fixed figures rather than a clock, so that
# workers, and a run and its resumption, decide alike.
REBUILD_WORK_ON_CPU = 2e9
REBUILD_WORK_ON_GPU = 1e11


def repays(graph: Prunable, plan: Plan, examples: float) -> bool:
    """Whether applying `plan` now has paid for itself after `examples` more."""
    lost = term_sizes(graph) - term_sizes(graph, plan.keep(graph), plan.removed_calls(graph))
    saved = lost @ [work(term) for term in graph.terms]
    price = REBUILD_WORK_ON_GPU if tf.config.list_logical_devices("GPU") else REBUILD_WORK_ON_CPU
    replicas = graph.model.distribute_strategy.num_replicas_in_sync
    return saved * examples / replicas > price * len(graph.calls) * replicas
