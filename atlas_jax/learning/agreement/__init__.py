"""Making an atlas agree with the simulator's weighted walkers, and measuring what it still misses.

In the order in which they build on each other:

    cells        in which of them a whole state lies
    prediction   what the atlas says of the weight of each cell, and of its slowest rates
    walk         the walkers, within reach of the net
    measurement  what they say of the same, with errors
    matching     the tilt and the pace that make the two agree
    comparison   the two side by side, and the errors that follow
    states       what the atlas keeps of the walkers themselves
    agree        all of that, as the last step of learning
"""
