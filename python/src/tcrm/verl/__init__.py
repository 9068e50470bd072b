"""For verl: rewards that see the prompt, and a frozen critic. `python -m tcrm.verl` uses both."""

from ._critic import remote_values
from ._reward import TcrmRewardManager, compute_score

__all__ = ["TcrmRewardManager", "compute_score", "remote_values"]
