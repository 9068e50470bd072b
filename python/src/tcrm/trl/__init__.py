"""For TRL: a reward function for GRPO and RLOO, and a trainer of coherent reward models."""

from ._reward import reward_function
from ._trainer import TcrmConfig, TcrmTrainer

__all__ = ["TcrmConfig", "TcrmTrainer", "reward_function"]
