"""Day after day: a Kalman filter over error sources, and likelihood-ratio tests for faults.

A node is a tank or a process unit. The nodes' losses on day t are modelled as

    y_t = H_t x + e_t + sum over faults of (size * f_t)

x holds the error sources that outlive a day, such as a meter's bias or a dip that closes one day and opens the
next. e_t holds the errors of day t alone. f_t is what a fault of size 1 adds to that day's losses. A loss is
positive where product is missing. Masses may be in any one unit; the detector uses kg. Days are consecutive
integers. The names of nodes, sources and hypotheses are only compared and sorted here, never parsed.

The modules, in the order in which to read them:

    observation           the input: y, H, the covariance of e, and the faults that could have struck
    kalman                the filter, which turns losses into residuals that are N(0, I) with no fault
    window                the recent residuals as a regression on faults' signatures
    window_prior          the days before the window, in a fixed size
    glr_scan              the test for a new fault
    fault_posterior       which hypothesis explains a fault, from when, and at what size
    fault_search          raising, revising and withdrawing faults
    learned_scatter       what is added to the stated errors, where the site's history contradicts them
    node_history          one node's losses as a small linear model
    scatter_fit           the estimate of that scatter
    alarm_limits          which of the held faults are alarms
    residual_tests        whether the stated systematic errors hold
    capacity_table_check  whether a tank's imbalance follows its level
    monitor               all of these for one day; the entry point
    saved_state           the monitor's state as JSON
    tuning                the priors and cut-offs
"""
