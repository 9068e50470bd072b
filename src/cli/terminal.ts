/** Progress on stderr, results on stdout. */
import { formatJson } from '../files.js';
import type { Reporter } from '../reporter.js';

const BAR_WIDTH = 20;

/** Names and messages can come from users' files, and must not drive the terminal. */
export function printable(text: string): string {
  return text.replace(
    /[^\P{Cc}\n]/gu,
    (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

export function printResult(result: unknown, lines: string[], asJson: boolean): void {
  process.stdout.write(asJson ? formatJson(result) : `${printable(lines.join('\n'))}\n`);
}

function clock(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  const minutes = Math.floor(seconds / 60);
  return minutes < 60
    ? `${minutes}m${seconds % 60}s`
    : `${Math.floor(minutes / 60)}h${minutes % 60}m`;
}

interface Stream {
  isTTY?: boolean;
  columns?: number;
  write(text: string): unknown;
}

/** A terminal gets one line that is redrawn; a log gets a line now and then. */
export function terminalReporter(stream: Stream = process.stderr, now = Date.now): Reporter {
  const [erase, interval] = stream.isTTY ? ['\r\x1b[K', 200] : ['', 10_000];
  let current = { task: '', since: 0, from: 0, drawn: 0 };
  return {
    note: (message) => stream.write(`${erase}${printable(message)}\n`),
    progress(task, done, total, detail) {
      if (task !== current.task) current = { task, since: now(), from: done, drawn: now() };
      if (done >= total) stream.write(erase);
      if (done >= total || now() - current.drawn < interval) return;
      current.drawn = now();

      const remaining =
        ((now() - current.since) * (total - done)) / Math.max(1, done - current.from);
      const bar = '#'.repeat(Math.floor((BAR_WIDTH * done) / total)).padEnd(BAR_WIDTH, '-');
      const parts = [
        `${task} [${bar}] ${Math.floor((100 * done) / total)}%`,
        `ETA ${clock(remaining)}`,
        detail,
      ];
      const line = printable(parts.filter(Boolean).join(', '));
      stream.write(stream.isTTY ? erase + line.slice(0, (stream.columns || 80) - 1) : `${line}\n`);
    },
  };
}
