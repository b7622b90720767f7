"""For `selection`: the fit, the rounds that go into it and the model that comes out. None of it needs numpy."""

from probing._core.fit import Fit
from probing._core.kinship import host_of
from probing._core.levels import STEADY_S
from probing._core.model import Branch, Model, load_bps, room_bps
from probing._core.records import Estimate, burst_bps, estimate, links_of, path_of, suspects, write
from probing._core.rounds import Round, Sample
from probing._joint_rates import WHOLE
from probing._throughput.tcp import treatment
