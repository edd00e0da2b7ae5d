"""The numbers that steer training, each with its reason.

Errors are given as shares of the aim, so none of these depends on ``tol`` or on units.
"""

# The error budget.

#: The share of the aim that each source of error may take: the truncation of the POD, empirical
#: interpolation, global modes, and the cubature of an output. They add up, and most of the aim
#: must be left for what no snapshot has shown.
ERROR_SHARE = 1 / 8

#: A source is to blame, and is tightened, once it takes twice its share.
BLAME = 2 * ERROR_SHARE

#: An error does not count beside one that is a hundred times larger. Full solves are this much
#: more accurate than the aim, and the aim is at most this share of the solution's spread, since a
#: larger error would distort every statistic.
NEGLIGIBLE = 0.01

#: The best accuracy that is asked of an iterative full solve. It is about its round-off.
FINEST_SOLVE = 2e-12

# Tightening.

#: A tolerance is tightened by this factor more than seems needed, because a second attempt costs
#: much more than a few spare modes.
OVERSHOOT = 3

#: A step must divide an error by this factor to count as progress.
PROGRESS = 1.5

#: How often training tightens its tolerances and starts the method again.
MOST_ATTEMPTS = 8

# Sets of samples that cost no full solve.

#: The training pool. It shows an event of probability 1e-3 a few times.
POOL_SIZE = 4096

#: The samples for a mean or a median that need only be good to about a tenth.
SMALL_POOL = 256

#: The fewest samples on which the error of a model is forecast, however slow the model is.
FEWEST_SAMPLES = 128

#: The samples with the largest estimated errors, which join those that the outputs choose their
#: points on. A maximum is most likely to move to a new place at such a sample.
UNUSUAL_SAMPLES = 64

#: A tail is heavy if one sample makes this share of a sum, and an event is rare if it has this
#: probability. The random solves of the acceptance test would usually miss either.
RARE = 0.05

# Full solves.

#: The solves before the first fit. Fewer leave the first model so poor that it wastes a round.
FIRST_SOLVES = 8

#: The same for trajectories of many steps, each of which teaches more and costs more.
FIRST_TRAJECTORIES = 5

#: A round adds at least this share to the snapshots, since each round costs a fit.
LEAST_GROWTH = 0.1

#: The greedy algorithm gives up after this many solves. From a tenth of them on, it also gives up
#: if it makes no progress.
MOST_SOLVES = 1500

# The acceptance test.

#: The random full solves that test a candidate. The samples that are picked on purpose are counted
#: from this too. Six give a mean to within a factor of two, which the margins below allow for.
TEST_SOLVES = 6

#: The most random full solves, if only their scatter keeps a candidate from passing. Any more would
#: cost more than a better candidate and its test.
UNDECIDED_TEST_SOLVES = 18

#: The random full solves in all, if the first ones show that the estimate cannot be relied on.
#: They then have to find the tail of the error by themselves.
THOROUGH_TEST_SOLVES = 30

#: A true error of this many times its estimate shows that the estimate cannot be relied on.
SURPRISE = 10

#: The forecast counts this much larger, because it was calibrated on only a few solves.
FORECAST_MARGIN = 1.5

#: A candidate is tested once its forecast is this factor below the aim, so that few tests fail.
#: An output must pass by the same factor, since its error scatters more than the solution's.
SAFETY = 2


def tightened(tolerance: float, excess: float = 1.0) -> float:
    """A finer tolerance, for one whose error was ``excess`` times what is allowed.

    One step gains at most two digits, since so large an excess often has another cause.
    """
    return tolerance * max(1 / (OVERSHOOT * max(excess, 1.0)), NEGLIGIBLE)
