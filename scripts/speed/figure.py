"""One measured ratio, and the bound that it should keep."""

from dataclasses import dataclass

HEADER = "| What | Measured | Ratio | Bound | |\n| --- | --- | --- | --- | --- |"


@dataclass(frozen=True)
class Figure:
    what: str
    above: float
    below: float
    least: float | None = None
    most: float | None = None
    unit: str = "s"
    remark: str = ""

    @property
    def met(self) -> bool:
        return (self.least or 0) <= self.above / self.below <= (self.most or float("inf"))

    def __str__(self) -> str:
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}" if self.most else ""
        measured = f"{self.above:.3g} / {self.below:.3g} {self.unit}"
        target += "" if self.met else ", missed"
        return f"| {self.what} | {measured} | {self.above / self.below:.2f} | {target} | {self.remark} |"
