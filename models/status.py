"""How a study or a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """`INFEASIBLE` says that there is no solution; `NOT_CONVERGED`, that none was found."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_CONVERGED = "not_converged"
