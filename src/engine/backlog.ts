/** Decides which waiting sequences run next, and together. */
import { bytesOf } from '../files.js';
import { tokenCount } from './rows.js';

export interface Waiting {
  ids: Int32Array;
  /** The lowest runs first. */
  due: number;
}

/** Sequences that begin alike, and fit in one batch. */
interface Family<T> {
  members: T[];
  width: number;
  due: number;
}

/** A common prefix brings two sequences together once it is this share of the longer. */
const WORTH_SHARING = 1 / 8;

export interface BatchLimits {
  /** Padded tokens in one batch. A longer sequence runs alone. */
  maxBatchTokens: number;
  /** A batch that has this many tokens takes no further family. */
  enoughTokens?: number | undefined;
}

export class Backlog<T extends Waiting> {
  readonly #budget: number;
  readonly #enough: number;
  #arrivals: T[] = [];
  /** The next to run is last. */
  #families: Family<T>[] = [];
  #isStale = false;

  constructor({ maxBatchTokens, enoughTokens = maxBatchTokens }: BatchLimits) {
    this.#budget = maxBatchTokens;
    this.#enough = enoughTokens;
  }

  get isEmpty(): boolean {
    return this.#arrivals.length + this.#families.length === 0;
  }

  add(waiting: T): void {
    this.#arrivals.push(waiting);
    this.#isStale = true;
  }

  /** Brings a waiting sequence's turn forward. */
  hasten(waiting: T, due: number): void {
    this.#isStale ||= due < waiting.due;
    waiting.due = Math.min(waiting.due, due);
  }

  takeAll(): T[] {
    const planned = this.#families.splice(0).flatMap(({ members }) => members);
    return planned.concat(this.#arrivals.splice(0));
  }

  /** Whole families, in the order that they are due, until one does not fit. `due` is the last one's. */
  takeBatch(): { batch: T[]; due: number } {
    if (this.#isStale) {
      this.#families = familiesOf(this.takeAll(), this.#budget).sort((a, b) => b.due - a.due);
      this.#isStale = false;
    }
    const batch: T[] = [];
    let [width, tokens, due] = [0, 0, 0];
    for (
      let next = this.#families.at(-1);
      next && tokens < this.#enough;
      next = this.#families.at(-1)
    ) {
      width = Math.max(width, next.width);
      if (batch.length > 0 && (batch.length + next.members.length) * width > this.#budget) break;
      for (const member of this.#families.pop()!.members) batch.push(member);
      tokens += tokenCount(next.members.map(({ ids }) => ids));
      due = next.due;
    }
    return { batch, due };
  }
}

function commonLength(a: Int32Array, b: Int32Array): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

/**
 * In dictionary order, the sequence that shares most with another is its neighbour. Neighbours are
 * joined from the longest common prefix down, so a prompt counts for more than a system message.
 */
function familiesOf<T extends Waiting>(waiting: readonly T[], budget: number): Family<T>[] {
  const sorted = waiting
    .map((member) => ({ member, bytes: bytesOf(member.ids) }))
    .sort((a, b) => Buffer.compare(a.bytes, b.bytes))
    .map(({ member }) => member);
  const links = sorted
    .slice(1)
    .map(({ ids }, left) => {
      const other = sorted[left]!.ids;
      return { left, common: commonLength(ids, other), longer: Math.max(ids.length, other.length) };
    })
    .filter(({ common, longer }) => common >= WORTH_SHARING * longer)
    .sort((a, b) => b.common - a.common);

  // A run of neighbours is kept at both of its ends.
  const runs = sorted.map(({ ids, due }, i) => ({ first: i, last: i, width: ids.length, due }));
  for (const { left } of links) {
    const [a, b] = [runs[left]!, runs[left + 1]!];
    const width = Math.max(a.width, b.width);
    if ((b.last - a.first + 1) * width > budget) continue;
    runs[a.first] = runs[b.last] = {
      first: a.first,
      last: b.last,
      width,
      due: Math.min(a.due, b.due),
    };
  }
  const families: Family<T>[] = [];
  for (let run = runs[0]; run; run = runs[run.last + 1])
    families.push({
      members: sorted.slice(run.first, run.last + 1),
      width: run.width,
      due: run.due,
    });
  return families;
}
