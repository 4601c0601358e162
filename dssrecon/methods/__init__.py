"""The methods. Each only chooses the injections and the source voltage; Stage 2 is the same for all."""

from dssrecon.methods.base import Method
from dssrecon.methods.paper import PaperMethod
from dssrecon.methods.refined import RefinedMethod
from dssrecon.problem import Problem


def open_method(problem: Problem) -> Method:
    """The method that the case asks for."""
    return RefinedMethod(problem) if problem.case.method == "refined" else PaperMethod(problem)
