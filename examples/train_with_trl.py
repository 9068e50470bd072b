"""
Trains a TCRM in TRL. Every field of `TcrmConfig` is a flag.

    accelerate launch examples/train_with_trl.py --base MODEL --data pairs.jsonl --output_dir OUT
"""

from datasets import Dataset
from transformers import HfArgumentParser

from tcrm.trl import TcrmConfig, TcrmTrainer

parser = HfArgumentParser(TcrmConfig)
parser.add_argument("--base", required=True, help="a language model or a reward model")
parser.add_argument("--data", required=True, help="JSON Lines of chosen and rejected pairs")
config, flags = parser.parse_args_into_dataclasses()

trainer = TcrmTrainer(flags.base, config, train_dataset=Dataset.from_json(flags.data))
trainer.train()
trainer.save_model()
