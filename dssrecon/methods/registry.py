"""Methods by the name that a case gives."""

from dssrecon.methods.base import Method
from dssrecon.methods.paper.method import PaperMethod
from dssrecon.methods.refined.method import RefinedMethod

METHODS: dict[str, type[Method]] = {"refined": RefinedMethod, "paper": PaperMethod}
