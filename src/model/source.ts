/** What a user's MODEL argument refers to. */
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { locate, TcrmError } from '../errors.js';
import { isFile, isFolder } from '../files.js';
import type { Reporter } from '../reporter.js';
import { isBundle } from './bundle.js';
import { CONFIG_FILE, INDEX_FILE, WEIGHTS_FILE } from './checkpoint.js';
import { confine } from './confine.js';
import { downloadCheckpoint, isHubId } from './hub.js';

export const BUNDLED_MODEL = fileURLToPath(new URL('../../models/tcrm-mini', import.meta.url));

export interface Source {
  kind: 'bundle' | 'checkpoint' | 'onnx' | 'config';
  path: string;
  name: string;
}

export async function findModel(
  model: string,
  revision: string | undefined,
  reporter: Reporter,
): Promise<Source> {
  if (isFile(model) || isFolder(model)) {
    if (revision) throw new TcrmError(`--revision is for a Hub model, but ${model} is on disk`);
    const source = localSource(model);
    if (source.kind === 'checkpoint' || source.kind === 'bundle') confine(source.path);
    return source;
  }
  // A mistyped path should not be sent to the Hub.
  const isPath = /\.(onnx|json)$/.test(model) || (model.includes('/') && isFolder(dirname(model)));
  if (isPath || !isHubId(model)) throw new TcrmError(`${model} does not exist; check the path`);
  try {
    const path = await downloadCheckpoint(model, revision ?? 'main', reporter);
    return { kind: 'checkpoint', path, name: model };
  } catch (error) {
    throw locate(error, `${model} is not on disk, and could not be fetched from the Hub`);
  }
}

function localSource(path: string): Source {
  const name = basename(resolve(path));
  if (isFile(path)) {
    const folderName = basename(dirname(resolve(path)));
    if (name.endsWith('.onnx')) return { kind: 'onnx', path, name: `${folderName}/${name}` };
    if (name.endsWith('.json')) return { kind: 'config', path, name };
    throw new TcrmError(`${path} is a file; give the model's folder, or an .onnx file`);
  }
  const has = (file: string): boolean => isFile(join(path, file));
  if (isBundle(path) && !has(CONFIG_FILE)) return { kind: 'bundle', path, name };
  if (has('model.onnx') && !has(WEIGHTS_FILE) && !has(INDEX_FILE)) {
    return { kind: 'onnx', path: join(path, 'model.onnx'), name };
  }
  if (has(CONFIG_FILE)) return { kind: 'checkpoint', path, name };
  const advice = has('adapter_config.json')
    ? 'it holds a PEFT adapter: merge that into its base with merge_and_unload and save the result'
    : 'give a Hugging Face checkpoint or a bundle from "tcrm export"';
  throw new TcrmError(`${path} has no ${CONFIG_FILE} or manifest.json; ${advice}`);
}
