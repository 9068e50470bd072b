"""Adding digits one step at a time: a task whose answers can be checked without any model."""

import itertools
import random
import zlib

Problem = tuple[int, ...]


def problems(terms: int, *, held_out: bool = False) -> list[Problem]:
    """A fifth of the four-term problems are held out from every kind of training."""
    every = itertools.product(range(1, 6), repeat=terms)
    return [p for p in every if held_out == (terms == 4 and zlib.crc32(bytes(p)) % 5 == 0)]


def question(problem: Problem) -> str:
    return "+".join(map(str, problem))


def solution(problem: Problem, error_rate: float = 0, rng: random.Random | None = None) -> str:
    """A line for each addition. A slip is off by up to three, and later lines build on it."""
    lines, total = [], problem[0]
    for term in problem[1:]:
        slip = rng.choice([-3, -2, -1, 1, 2, 3]) if rng and rng.random() < error_rate else 0
        result = abs(total + term + slip)
        lines.append(f"{total}+{term}={result}")
        total = result
    return "\n".join(lines)
