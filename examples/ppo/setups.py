"""The set-ups that are compared. Models are named by their folders."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Setup:
    label: str
    reward_model: str
    critic_start: str
    critic_trains: Literal["everything", "adapters", "nothing"]

    @property
    def needs_server(self) -> bool:
        """With adapters, the trainer already holds the reward model."""
        return self.critic_trains != "adapters"


SETUPS = {
    "baseline": Setup("Bradley-Terry", "bradley-terry", "bradley-terry", "everything"),
    "full": Setup("TCRM, fine-tuned", "tcrm", "tcrm", "everything"),
    "lora": Setup("TCRM, with LoRA", "tcrm", "tcrm", "adapters"),
    "frozen": Setup("TCRM, frozen", "tcrm", "tcrm", "nothing"),
    "ordinary": Setup("TCRM, with a new critic", "tcrm", "policy", "everything"),
}
