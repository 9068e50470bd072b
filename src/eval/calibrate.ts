/** Chooses a model's step method and thresholds, and stores them with it. */
import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { TcrmError } from '../errors.js';
import { buildAtomically, fileName, isVacant, visibleEntries } from '../files.js';
import { readManifest, writeManifest } from '../model/bundle.js';
import type { Calibration } from '../model/calibration.js';
import { readRecord, writeRecord } from '../model/checkpoint.js';
import { BUNDLED_MODEL, homeOf, type Source } from '../model/source.js';
import type { Evaluation } from './judge.js';
import { readSolutions } from './steps.js';
import { type Choice, chooseRules } from './thresholds.js';

export function checkDestination(source: Source, out: string | undefined): void {
  if (out !== undefined && !isVacant(out))
    throw new TcrmError(`${out} is not empty; choose another --out`);
  if (out === undefined && (source.commit || source.path === BUNDLED_MODEL)) {
    throw new TcrmError(`${source.name} is not yours to change; pass --out for a calibrated copy`);
  }
}

export async function calibrate(
  path: string,
  evaluation: Evaluation & { separator: string },
): Promise<{ calibration: Calibration; choices: Choice[] }> {
  const solutions = await readSolutions(path, evaluation);
  const choices = chooseRules(path, solutions);
  const thresholds = Object.fromEntries(
    choices.map(({ method, threshold }) => [method, threshold]),
  );
  const basis = {
    file: fileName(path),
    solutions: solutions.length,
    too_long: solutions.filter(({ rewards }) => !rewards).length,
    separator: evaluation.separator,
    f1: choices[0]!.f1,
  };
  const calibration = {
    method: choices[0]!.method,
    thresholds: thresholds as Calibration['thresholds'],
    basis,
  };
  return { calibration, choices };
}

/** In the model's own folder, where it changes no weight, or in a copy at `out`. */
export async function storeCalibration(
  source: Source,
  calibration: Calibration,
  out: string | undefined,
): Promise<void> {
  const home = homeOf(source);
  const store = (folder: string): Promise<void> => {
    if (source.kind === 'bundle')
      return writeManifest(folder, { ...readManifest(folder), calibration });
    const imported = {
      format_version: 1,
      coherent: false,
      close_on: 'template',
      training: null,
    } as const;
    return writeRecord(folder, { ...(readRecord(folder) ?? imported), calibration });
  };
  if (out === undefined) return store(home);
  const names = visibleEntries(home).filter((name) => name !== 'training' && !name.startsWith('.'));
  await buildAtomically(out, async (draft) => {
    for (const name of names)
      await cp(join(home, name), join(draft, name), { recursive: true, dereference: true });
    await store(draft);
  });
}
