"""Physics and optimisation of a wideband STAR-RIS link: arrays in, arrays out.

Equation numbers are those of Yan et al., arXiv 2310.13933. The supported interface is `risctl`;
the modules of this package may change between releases.
"""

__all__: list[str] = []
