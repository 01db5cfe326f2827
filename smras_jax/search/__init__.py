"""One iteration of SMRAS as pure functions, to `jit` and `vmap` as you like.

They never see the simulator, and they maximise.

>>> import jax, smras_jax as sm
>>> from smras_jax import search
>>> space = sm.Real([0.0, 0.0], 5.0)
>>> settings = search.Settings(sm.Config(10_000, sample_size=32), space)
>>> state = search.init(jax.random.key(0), space, settings)
>>> for _ in range(40):
...     proposal = search.propose(state, space, settings, 32)
...     observed = search.Observed(-((proposal.points - 3) ** 2).sum(axis=1))
...     state, record = search.update(state, space, settings, proposal, observed)
>>> record.mode.round(2).tolist()
[3.0, 3.0]
"""

from smras_jax.search.sampling import propose
from smras_jax.search.settings import Settings
from smras_jax.search.state import Observed, Proposal, Record, State, init
from smras_jax.search.step import update
from smras_jax.search.threshold import needs_recheck

__all__ = [
    "Observed",
    "Proposal",
    "Record",
    "Settings",
    "State",
    "init",
    "needs_recheck",
    "propose",
    "update",
]
