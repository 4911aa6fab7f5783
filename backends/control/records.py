"""Named parts of one vector, which is all that generated C passes from function to function."""

from typing import Any

import casadi as ca

from modelc.backends.nlp.symbolic import split


class Record:
    def __init__(self, **sizes: int) -> None:
        self._sizes, self.size = sizes, sum(sizes.values())

    def symbols(self) -> tuple[ca.MX, dict[str, ca.MX]]:
        """A new vector, and its parts."""
        vector = ca.MX.sym("record", self.size)
        return vector, self.unpack(vector)

    def unpack(self, vector: ca.MX) -> dict[str, ca.MX]:
        return dict(zip(self._sizes, split(vector, list(self._sizes.values())), strict=True))

    def pack(self, **parts: Any) -> ca.MX:
        """A number fills its whole part."""
        columns = (ca.densify(ca.vec(ca.MX(parts[name]))) for name in self._sizes)
        return ca.vcat(
            [
                ca.repmat(column, size, 1) if column.numel() == 1 else ca.reshape(column, size, 1)
                for column, size in zip(columns, self._sizes.values(), strict=True)
            ]
        )
