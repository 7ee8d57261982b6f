"""A compiled loop over one move of the partition sampler, since Python cannot call those."""

from pysurvdp.kernels.jit import kernel
from pysurvdp.kernels.partitions.collapsed_gibbs import (
    new_scratch,
    reassign,
    split_or_merge,
    update_partition,
)
from pysurvdp.kernels.partitions.sequential_imputation import impute_partition

GIBBS, METROPOLIS, SPLIT_MERGE, RESEAT, STICKS, SWEEP = range(6)


@kernel
def repeat(move, prior, weight, total, log_v, thin, labels, counts, rng):
    """Fill the rows of `labels` and `counts`, starting from the first."""
    label, count, scratch = labels[0].copy(), counts[0], new_scratch(len(weight) + 3)
    for seat in scratch.seating.seats:  # as a larger problem that shares the work space leaves it
        seat.old_size, seat.old_weight = 5.0, 5.0
    for draw in range(len(labels)):
        for _ in range(thin):
            if move == SPLIT_MERGE:
                count = split_or_merge(prior, weight, total, label, log_v, count, scratch.components, rng)
            elif move in (RESEAT, STICKS):
                count = impute_partition(
                    prior, weight, total, label, count, move == STICKS, scratch.seating, rng
                )
            elif move == SWEEP:
                count = update_partition(prior, weight, total, label, log_v, scratch, rng)
            else:
                most = len(weight) if move == GIBBS else 0
                count = reassign(prior, weight, total, label, log_v, most, scratch.components, rng)
        counts[draw] = count
        for item in range(len(label)):
            labels[draw, item] = label[item]
