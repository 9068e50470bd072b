import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';

export async function eventually(condition, seconds = 60) {
  for (const deadline = Date.now() + 1000 * seconds; Date.now() < deadline; await setTimeout(20)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`still false after ${seconds} s: ${condition}`);
}

const HAS_PROC = existsSync('/proc/self');

function readProc(path) {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}

const output = (command, ...args) => spawnSync(command, args, { encoding: 'utf8' }).stdout;

/** A process that has ended, and that nothing has reaped yet, is not alive. */
export function isAlive(pid) {
  const state = HAS_PROC
    ? readProc(`${pid}/stat`).split(') ')[1]
    : output('ps', '-o', 'stat=', '-p', pid);
  return Boolean(state) && !state.startsWith('Z');
}

export function childrenOf(pid) {
  const listing = HAS_PROC ? readProc(`${pid}/task/${pid}/children`) : output('pgrep', '-P', pid);
  return (listing.match(/\d+/g) ?? []).map(Number);
}

/** In bytes, on Linux. `VmRSS` is resident memory, and `VmHWM` its peak. */
export function memoryOf(pid, field = 'VmRSS') {
  return 1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readProc(`${pid}/status`))?.[1] ?? 0);
}
