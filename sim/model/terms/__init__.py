"""Every kind of term by which a bench can differ from its description. docs/calibration.md gives their formulas."""

from sim.model.kind import Kind
from sim.model.terms.cables import Drift, Level, Response, RunCable
from sim.model.terms.cells import CellGains, LineOffsets
from sim.model.terms.chains import ChainCables
from sim.model.terms.coupling import CellCoupling
from sim.model.terms.delays import DelayBits, DelayLoss, DelayStep, LineLeakage, LineMismatch
from sim.model.terms.geometry import Bearing, Misplacement, PathGain, Shares, TurntableZero, Warp
from sim.model.terms.states import StateErrors
from sim.model.terms.static_paths import DirectPath, StrayPath
from sim.model.terms.waves import Echoes, MainWave, Wiring

KINDS: tuple[Kind, ...] = (
    TurntableZero(),
    DelayStep(),
    DelayLoss(),
    DelayBits(),
    StateErrors(),
    LineOffsets(),
    LineMismatch(),
    LineLeakage(),
    CellGains(),
    CellCoupling(),
    Bearing(),
    Misplacement(),
    Warp(),
    Shares(),
    Wiring(),
    MainWave(),
    Echoes(),
    ChainCables(),
    PathGain(),
    Response(),
    RunCable(),
    Level(),
    Drift(),
    DirectPath(),
    StrayPath(),
)
"""The formulas, the first guesses and the reports go in this order. Each guess builds on those before it."""
