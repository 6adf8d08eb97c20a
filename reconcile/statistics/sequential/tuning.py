"""The priors and cut-offs of the sequential test, from the hypotheses that it is given to the findings made of it.

The values are judgements, not fits to data. Each comment gives the reason for the rule and for the order of its value;
few would change a result if they were a quarter larger or smaller. docs/statistics.md shows where each enters.

`python -m benchmarks.detection` and `python -m benchmarks.detection_in_books` measure the values together. A change
to any of them can alter recorded figures, and so needs a new `METHOD_VERSION`. The shares of the false alarms are
in `reconcile.statistics.thresholds`.
"""

# The window. Saved states are laid out by these two, so older ones cannot be resumed after a change.

# The window holds at least this many days, once there are so many. A bounded window keeps a day's cost constant.
MIN_WINDOW_DAYS = 48
# The window's start moves by this many days at a time. Half the window: the prior is large, and is stored once a
# stride.
STRIDE_DAYS = 24

# Prior weights of the hypotheses: how often each kind of fault begins, where a loss or a leak has weight 1.
# Where the data cannot tell them apart, missing product should lead, being the costlier to overlook.

WRONG_DIP_PRIOR = 0.7
METER_SHIFT_PRIOR = 0.5
WRONG_TICKET_PRIOR = 0.25
WRONG_TOTALIZER_PRIOR = 0.25
WRONG_TANK_PRIOR = 0.2
# This hypothesis is listed only where two equal tickets match the loss. Such a match is seldom chance, so it
# outweighs a plain loss.
DOUBLED_TICKET_PRIOR = 10.0
# The odds of a gain against a loss at one node. Tanks seldom leak inwards.
GAIN_ODDS = 0.05

# Hypotheses that are listed only because the day's losses suggest them.

# A load on the wrong tank needs both losses beyond this z, or the hypothesis would add false alarms.
WRONG_TANK_MIN_Z = 3.5
# Only this many of the nodes that are most short, and of those most over, are paired. That bounds the pairs at 25.
WRONG_TANK_MAX_NODES = 5
# The loss and the gain must cancel within this many times the sum of their uncertainties. A true pair then all but
# always passes.
WRONG_TANK_MATCH_SIGMAS = 3
# A loss must equal a doubled ticket within this many standard uncertainties. A true one then all but always passes.
DOUBLED_TICKET_MATCH_SIGMAS = 3
# The ticket must be larger than this many standard uncertainties of the loss. Twice the match, so that no loss at all
# is never a match.
DOUBLED_TICKET_MIN_SIGMAS = 6

# The prior of a fault's size: a mixture of normal distributions with mean 0.

# The narrowest has this many times the sd of a size estimated from one day, unless the hypothesis gives its own.
# These are about the sizes that are just raised: in one day, and in a week or so.
ONE_DAY_SIZE_SIGMAS = 6.0
LASTING_SIZE_SIGMAS = 2.0
# A meter's shift has its own, as a share of the reading. An instrument that goes wrong is out by tenths of a per
# cent, seldom by tens, however little passes through it.
METER_SHIFT_SD = 0.004
# An instrument that is out by more than this share of its reading has failed outright, or its tickets are wrong.
METER_MAX_SHIFT = 0.25
# Each further one is ten times as wide and a tenth as likely. The heavy tail lets gross slips rank fairly.
SIZE_SCALES = (1.0, 1e1, 1e2, 1e3, 1e4, 1e5)
NARROWEST_SCALE_WEIGHT = 0.9

# The prior of a lasting fault's start and end.

# The chance that it ends on any one day on which that would show. A fault then lasts about as long as the window.
DAILY_END_PROBABILITY = 0.02
# "Ever since the first day" counts as this many start days. It stands for every start before the records.
SINCE_ORIGIN_WEIGHT = 10

# The scan for a new fault.

# A lasting fault's start is sought among this many recent days, and on the first day of all. A month is the accounts'
# period, and older starts differ little from the oldest tried.
LOOK_BACK_DAYS = 32
# Old starts a day or two apart are nearly the same test. From the first of these ages, every second start is
# kept; from the second, every fourth.
EVERY_SECOND_START_FROM_DAYS = 4
EVERY_FOURTH_START_FROM_DAYS = 8
# A fault of one day is tested on this many days. Later dips sharpen it, but soon add no more.
ONE_DAY_FAULT_TEST_DAYS = 3

# Raising, revising and withdrawing faults.

# Any more wait for the next day. That bounds a night's work, and is more than anyone follows up in a day.
MAX_NEW_FAULTS_PER_DAY = 10
# A fault is withdrawn when its z falls below this share of the limit that it passed. That is about one sd lower, so
# that chance does not make it come and go.
WITHDRAWAL_SHARE_OF_LIMIT = 0.75
# A new fault is weighed against this many hypotheses at least, and against all whose z² is within the gap of the
# largest. Sixteen covers a tank with its meters, and the gap is odds of 150 to 1.
MIN_SHORTLIST = 16
SHORTLIST_CHI_SQUARE_GAP = 10
# A fault may have begun up to this many days before it was raised. A week beyond the scan, so that its oldest start
# is no edge.
MAX_DAYS_BEFORE_RAISED = LOOK_BACK_DAYS + 8
# No hypothesis leaves the shortlist until the fault's nodes have been observed so many more times. By then a loss,
# a leak and a wrong dip have parted ways.
KEEP_SHORTLIST_OBSERVATIONS = 4
# A fault's end is open to doubt for this long, because a tank may go days without a dip.
KEEP_SHORTLIST_DAYS = 10
# A hypothesis less probable than this is dropped, if the data can tell it from the best. It would be shown as 0 %.
NEGLIGIBLE_PROBABILITY = 1e-3
# So many first changes are each followed to their end, because one fault can be bent to cover another.
FIRST_CHANGES_TRIED = 3
# The faults are revised at most this many times for each of them. Once each for cause, start and end.
REVISIONS_PER_FAULT = 3

# What is reported of a fault.

# The data cannot tell a rival from the best hypothesis if, were that true, the rival's best imitation of it would
# miss by less than this chi-square, which is two standard deviations.
INDISTINGUISHABLE_CHI_SQUARE = 4
# Nor if the rival's odds against the best are above this. The priors alone differ by that much.
INDISTINGUISHABLE_ODDS = 0.2
# A last day is given once the fault has ended with this probability. To call a running leak mended is the costly
# mistake.
ENDED_PROBABILITY = 0.99
# The quantiles of the start that are given as its range. A 90 % range is the custom for a change point.
START_QUANTILES = (0.05, 0.95)

# Tests of the stated uncertainties.

# A younger source is not tested for bias. It is a dip or a sample, which the search for faults covers.
MIN_SOURCE_AGE_DAYS = 7

# Learning the scatter.

# Until so many days have been seen, the budgets are unproven. Four weeks fix a day's sd to about an eighth.
LEARNING_DAYS = 28
# The scatter is fitted again when the history has grown by this share, since less would hardly move the estimate...
REFIT_GROWTH = 1 / 6
# ...and at least this often, which follows the seasons.
MAX_DAYS_BETWEEN_FITS = 12
# A new fault also calls for a fit, but no more than this many nodes' worth a day. That bounds a large site's cost.
NODES_FITTED_PER_DAY = 4
# Fisher scoring gets near in two or three steps, even from far off. The last lets the patterns set aside settle.
SCORING_STEPS = 4
# Where a window shows no excess, an earlier fit keeps this share of its variances. That halves them in five weeks.
FADING_SHARE = 0.8
# Once the budgets have had their trial, each fit is averaged with the last, which has this share. That steadies the
# split between components that look alike, and keeps a rough season in mind for a few weeks more.
MEMORY_SHARE = 0.5
# At most this share of a node's days, and one more, is set aside as faults. More would let scatter pass for thefts.
SET_ASIDE_SHARE = 0.2
# A pattern is set aside beyond this z, which normal errors all but never reach, so the estimate is hardly trimmed.
SET_ASIDE_Z = 4.0
# The first lasting change is set aside sooner, well before it could be raised. So a leak is not learned as drift.
FIRST_STEP_Z = 3.0
# What a pattern costs when budgets and fit are compared: twice the log of the few hundred that there are to pick from.
PATTERN_CHI_SQUARE = 12.0
# A start and an end. What needs more steps than that is wandering.
MAX_STEPS = 2
# The full fit is made only if some score passes this z. A smaller one would not go on to pass the next test.
EXCESS_SCORE_Z = 2.5
# Twice the log likelihood ratio at which history contradicts the budgets: about one chance in a thousand by itself.
EXCESS_CHI_SQUARE = 10.0
# The prior sd of a member's variance, over its family's. Instruments of a kind differ by a factor of two or so.
SPREAD_IN_FAMILY = 1.5

# A smaller excess, or one seen on fewer days, is allowed for but not reported: it may be chance, and matters little.
REPORTED_SCATTER_RATIO = 1.3
REPORTED_SCATTER_DAYS = 10

# The shapes of the scatter. Only sizes are learned: a window's history cannot fix these as well.

# Fouling, weather and stratification come and go over weeks. Anything much slower cannot be told from a bias.
DRIFT_DAYS = 20
# Operators bring a unit's levels, or a line's pressure, back within a day or two.
HOLD_UP_DAYS = 2
# A unit's product changes density with its feed and its cut points, by 3 or 4 kg/m³ within days.
STREAM_DENSITY_PCT = 0.4
STREAM_DENSITY_DAYS = 5
# A table's errors are alike over about the height of one course of plates.
TABLE_ERROR_MM = 1500
# They hardly change. But the filter must forget them in about a window's time, to take up a size that is newly learned.
TABLE_ERROR_DAYS = 90
# Where the fit starts: a shell that bulges by some millimetres, and a thermometer in a layered tank.
USUAL_TABLE_MM = 5.0
USUAL_WANDER_C = 0.3
# A meter with a systematic error of this standard uncertainty or more is not proved, and does not hold its error...
COARSE_METER_PCT = 0.5
# ...so, unless its budget states drift, at least this share of that error is taken to wander. A proved meter is
# believed to wander by no more than this share, until its own history stands out: its tanks' errors look much alike.
METER_DRIFT_SHARE = 0.5
# No working meter wanders by more than this, or than its stated systematic error. Unbounded, the drifts of a unit's
# inlet and outlet meters would run to 100 %, where they fit any losses exactly.
MOST_DRIFT_PCT = 2.0
# A tank also breathes at rest. The sd of that is the allowance on emptying it once in so many days, a usual turnover.
STANDING_LOSS_TURNOVER_DAYS = 15

# From a held fault to an alarm. A margin m raises the limit by the share m / sqrt(days seen).

# While the budgets are unproven. An sd from n days is uncertain by 0.7 / sqrt(n), and this is about three times that.
UNPROVEN_MARGIN = 2.0
# Where the scatter is learned. The same, for a fault of one day.
ONE_DAY_MARGIN = 2.0
# Slow wandering is learned from few independent stretches, so a lasting fault needs more.
LASTING_MARGIN = 1.25
# While learning, the shape of the scatter is unknown too. This, over the days seen, is added to the margin's share:
# in the first week, only what is several times the limit is an alarm.
EARLY_MARGIN_DAYS = 24
# Instruments miss their budgets by up to about this ratio. Scatter beyond it comes from how the plant is run...
INSTRUMENT_RATIO = 3.0
# ...and real pipelines show that such scatter doubles from one season to the next. The limits rise by up to that.
SEASONAL_FACTOR = 2.0
# History cannot size a constant error. Where the random ones are too small, the systematic may be by this factor.
SINCE_ORIGIN_FACTOR = 2.0
# A fault beyond this many limits is left out when the tails are fitted, or one theft would hide the next.
GROSS_LIMITS = 1.5
# The degrees of freedom that are tried for the tails. Below 3 there is no variance; 100 is as good as normal.
TAIL_DEGREES = (3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 100.0)
# Fewer values say nothing of the tails.
MIN_VALUES_FOR_TAILS = 20
# These bring the scale within a per cent of its limit.
TAIL_EM_STEPS = 8
# A node's largest imbalance is remembered for this long, so that its roughest season is never news.
RECORD_DAYS = 400
# An alarm's total is at least this many times its uncertainty, so that its ± at the usual coverage excludes zero.
MIN_SIZE_SIGMAS = 2.0

# The bounds on a night's work.

# Up to this many faults are all revised against each other. Beyond that the work grows as their cube.
FEW_FAULTS = 6
# Fits of one hypothesis to one fault, for each monitor: about half a second. A night with one new fault needs 100.
MAX_FITS_PER_DAY = 400
# Beyond this many, the weakest fault is withdrawn. So many in one window are scatter, and will be learned as that.
MAX_HELD_FAULTS = 48

# The test of a capacity table.

# The most terms in the curve of a table's error. Enough for a tilted cylinder with dished ends.
TABLE_MAX_TERMS = 5
# A curve needs this many changes of level for each term, and the spare ones besides. A curve through barely more
# points than it has terms would fit a theft too.
TABLE_CHANGES_PER_TERM = 2
TABLE_SPARE_CHANGES = 3
# A change under this share of the range in stock is the gauge's noise, and fixes no point of the curve.
TABLE_MIN_CHANGE_SHARE = 0.02
# The chi-square that each term after the first must remove. Chance does so once in 200 times.
TABLE_TERM_CHI_SQUARE = 8.0
# The chi-square by which the table must beat the faults. A tie goes to the loss, the worse thing to miss.
TABLE_MARGIN_CHI_SQUARE = 6.0
# The table also wins if it removes this share of the chi-square that a pile of faults does. No smooth curve follows
# a gross error closely enough to win on cost.
TABLE_SHARE_OF_PILE = 0.97
# A table is the cause of learned scatter if its curve removes this share of the chi-square that one fault leaves.
TABLE_SHARE_OF_SCATTER = 0.9
# Sound tables are good to a few tenths of a per cent. An error under this share of the most stock seen is scatter.
TABLE_MIN_ERROR_SHARE = 0.005
# The least correlation between the dipped and the booked changes in stock. In a tank that stands still, every loss
# and every slip of the gauge follows the level, and proves nothing.
TABLE_MIN_CORRELATION = 0.9
# The steepest error found is multiplied by this in later tests, because levels not yet seen may be worse.
TABLE_SLOPE_FACTOR = 2

# A leak is ruled out if the tank's rate at rest is beyond this z from the leak's, and within it of nothing.
RULED_OUT_AT_REST_Z = 3.0

# Grouping faults into findings. The cut-offs are generous, since one problem told twice costs more trust than
# two neighbouring ones told together. Those in days are the usual doubt about a start.

# A hypothesis above this probability is still a possible cause when two faults are compared.
PLAUSIBLE_PROBABILITY = 0.02
# Faults in two parts of a site are one if their sizes agree within this many times the sum of their uncertainties,
# and their starts within this many days.
SAME_FAULT_SIGMAS = 4
SAME_FAULT_START_DAYS = 7
# A lasting fault is a change in another's rate if they overlap, or the gap is at most this many days.
RATE_CHANGE_GAP_DAYS = 2
# A one-day fault is the partial first or last day of a lasting one if it is within this many days of that end, and
# is under this many times the lasting fault's daily mass.
PARTIAL_DAY_GAP_DAYS = 1
PARTIAL_DAY_MAX_RATIO = 1.2
# At a node that scatters beyond its budgets, a fault is a swing of a standing one if it is under this many times that
# one's daily mass. An outflow on one day in five is so uneven.
UNEVEN_FAULT_RATIO = 5
# A weak fault's notice is cleared after this many days without it.
WEAK_FAULT_FADES_DAYS = 7
