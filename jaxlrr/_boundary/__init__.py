"""What happens between a caller's arrays and the numerical code.

`checks`, `views` and `sources` cast the arrays or refuse them. Through `dispatch`, a function then
gets them in a few standard shapes and on their devices, and knows nothing of either. `stages` runs
a sequence of such functions, from Python or inside the caller's own program.
"""
