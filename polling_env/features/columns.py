"""The columns of a queue's row of features. docs/own-agent.md explains them."""

# Every row begins with these.
LOG_LENGTH, WORK, COST_RATE, HERE, LOG_LENGTH_HERE, FIRST_TRAIT = range(6)
TRAITS = 7  # follow them if the system's numbers are shown without the indices
PHASES = 2  # end the row if rates vary with time

# With the indices, these follow instead.
INDEX_TRAITS = 23
USUAL_SHARE = FIRST_TRAIT  # the first of those traits
(
    WAITING,
    RIPENESS,
    INDEX,
    ROUTE_INDEX,
    PREFERENCE,
    LOG_PREFERENCE,
    EFFICIENCY,
    REWARD_RATE,
    ROUND_TRIP,
    URGENCY,
    FAMILY_RIPENESS,
    FAMILY_BACKLOG,
    BACKLOG_SHARE,
    ALL_WORK,
    ALL_COST_RATE,
    BEST_INDEX,
    NEXT_VISIT,
    WAIT,
    SURPLUS,
    COST_AHEAD,
    ALL_COST_AHEAD,
    INDEXED_WIDTH,
) = range(FIRST_TRAIT + INDEX_TRAITS, FIRST_TRAIT + INDEX_TRAITS + 22)
# Each of these sums to at most 1 over the queues, and so weighs a mean of them.
POOLS = (HERE, USUAL_SHARE, PREFERENCE, BACKLOG_SHARE)
