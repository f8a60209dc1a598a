"""A map of the least effort over two parameters of a Duffing oscillator."""

import numpy as np
from common import QUICK, output

import jaxres

side = 12 if QUICK else 100
swept = jaxres.sweep(jaxres.systems.duffing, {"omega": np.linspace(0.5, 2, side), "beta": np.linspace(0, 2, side)})
print(swept)
jaxres.plot.sweep(swept).figure.savefig(output("parameter_map.png"), dpi=120)
