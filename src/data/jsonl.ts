import { createReadStream } from 'node:fs';
import { at, TcrmError } from '../errors.js';
import { decodeUtf8, isFile, parseJson } from '../files.js';

export interface Row {
  /** `file:line`, for messages. */
  place: string;
  value: unknown;
}

const NEWLINE = 0x0a;

/** Streams a JSON Lines file. A byte-order mark, CRLF and blank lines make no difference. */
export async function* readJsonLines(path: string): AsyncGenerator<Row> {
  if (!isFile(path)) throw new TcrmError(`${path} is not a file; check the path`);
  let number = 0;
  for await (const bytes of linesOf(path)) {
    const place = `${path}:${++number}`;
    const line = at(place, () => decodeUtf8(bytes));
    if (line.trim()) yield { place, value: at(place, () => parseJson(line)) };
  }
}

async function* linesOf(path: string): AsyncGenerator<Buffer> {
  let pending: Buffer[] = [];
  for await (let chunk of createReadStream(path) as AsyncIterable<Buffer>) {
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE)) {
      yield Buffer.concat([...pending, chunk.subarray(0, end)]);
      [pending, chunk] = [[], chunk.subarray(end + 1)];
    }
    pending.push(chunk);
  }
  yield Buffer.concat(pending);
}
