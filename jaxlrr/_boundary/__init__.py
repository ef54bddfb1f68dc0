"""What happens between a caller's arrays and the numerical code.

`checks`, `views` and `sources` cast the arrays or refuse them. `dispatch` then picks the engine,
and `devices` places what is compiled. `progress` tells the caller how far a long call is.
"""
