"""The constraint ``X = A Z + E``, in a form for each kind of model."""
