"""The kinds of kink. A new one is listed here."""

from dcmodel.kinks.largest import Largest
from dcmodel.kinks.norm import Norm
from dcmodel.kinks.spectrum import Spectrum

LARGEST, NORM, SPECTRUM = KINDS = (Largest(), Norm(), Spectrum())
"""In the order in which their constraints enter a subproblem: the linear ones first."""
