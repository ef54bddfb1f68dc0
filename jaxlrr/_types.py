"""Array types with named axes. `jaxlrr._boundary` reads the names to pad, crop and shard.

``d`` counts features, ``n`` samples, ``m`` atoms of the dictionary, ``r = min(d, m)`` directions,
and ``q`` new samples. Any further axes come first, and stack results. ``_`` is left as it is.
"""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

from jax import Array
from jax.typing import ArrayLike

Scalar: TypeAlias = Annotated[Array, ""]
PerSample: TypeAlias = Annotated[Array, "n"]
Data: TypeAlias = Annotated[Array, "d n"]
Dictionary: TypeAlias = Annotated[Array, "d m"]
RowBasis: TypeAlias = Annotated[Array, "m r"]
ColumnBasis: TypeAlias = Annotated[Array, "d r"]
Coordinates: TypeAlias = Annotated[Array, "r n"]
Representation: TypeAlias = Annotated[Array, "m n"]
Affinity: TypeAlias = Annotated[Array, "n n"]

#: An iterate, as one matrix for each group of unknowns.
Blocks: TypeAlias = tuple[Array, ...]

#: What a caller may pass: a JAX array, a NumPy array, a number or nested lists of numbers.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
ScalarLike: TypeAlias = Annotated[ArrayLike, ""]
PerSampleLike: TypeAlias = Annotated[Numbers, "n"]
DataLike: TypeAlias = Annotated[Numbers, "d n"]
DictionaryLike: TypeAlias = Annotated[Numbers, "d m"]
AffinityLike: TypeAlias = Annotated[Numbers, "n n"]
