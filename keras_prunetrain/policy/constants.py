"""The policy's fitted constants, each with its reason."""

# When the cut comes. One early stage: each further one would score on fewer batches, and a later
# cut gains no more accuracy than the time that it costs.

# The shares of a run after which the choice is made, and after which it has faded out.
CHOICE_SHARE = 0.03
DESCENT_SHARE = 0.08
# Where `epochs` is only a ceiling, often a far one, the descent takes at most this many.
EPOCHS_UNDER_A_CEILING = 2.0
# With `interval` there are up to this many stages, which end after about this share of the run.
STAGES = 4
LATEST_SHARE = 0.5
# The first part of such a stage only scores the channels; the rest fades what was chosen.
WATCH_SHARE = 1 / 3
# Looks for dead channels in a run. The paper's CIFAR and ImageNet runs both have 18 intervals.
CHECKS = 18

# What the budget aims at.

# How far under its target a run may end, as a share of the dense cost, where the widths allow it.
SLACK = 0.03
# The same for a size or a latency, as a share of the target.
SIZE_SLACK = 0.04
# How often a choice that ends further under it is made again, without one of its large steps.
ATTEMPTS = 32
# With more than this share frozen, an unreachable budget isn't taken out on the small rest.
MOSTLY_FROZEN = 0.5
# What is left of the penalty once the budget is met. More sparsity would only cost accuracy then.
EASED_PENALTY = 0.05

# How `max_drop` descends.

# In this many rounds, or in fewer that each have that many steps.
ROUNDS = 12
LEAST_ROUND_STEPS = 20
# Where gradients must choose: the shares of a round after which they do, and the fade is over.
ROUND_CHOICE = 0.1
ROUND_CUT = 0.4
# What the first of twelve rounds leaves of the FLOPs and of the weights. Each cut that holds at
# once raises that to this power, down to the least. A bolder start wastes rounds on going back.
FIRST_LEAVES = 0.9
BOLDER = 1.5
LEAST_LEAVES = 0.6
# A network gets this many rounds to win its metric back. Then the run goes back, and cuts less.
PATIENCE = 3

# What a step's time consists of, in multiply-accumulates of equal duration. Rough fits to one CPU.

# Thin layers are bound by memory traffic: the price of a stored value, and of a weight.
ACTIVATION_WORK = 60.0
WEIGHT_WORK = 5.0
# Kernels work on 16 channels at a time, so thinning below that yields only a part of its saving.
VECTOR_WIDTH = 16
NARROW_YIELD = 0.3
# What a rebuild costs for each layer. The GPU's figure is a guess.
REBUILD_WORK_ON_CPU = 2e9
REBUILD_WORK_ON_GPU = 1e11

# What a branch is worth. Gradients say what a cut would destroy, not what training can win back.

# This share of its layers or its score, as the shortcut carries the signal on without it.
BRANCH_SHARE = 0.25
# Where it reduces the resolution, the shortcut alone would skip most positions.
DOWNSAMPLING_FACTOR = 2.0
# The power to which its own score, relative to the median branch's, still counts.
TEMPER = 0.25

# How the batch grows.

# In steps of this many examples a replica, as in the paper.
GRANULE = 32
# By default only as far as leaves this many updates. Fewer cost accuracy.
MIN_UPDATES = 2000
