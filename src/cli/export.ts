import type { Command } from 'commander';
import { z } from 'zod';
import { exportTo } from '../export.js';
import { planExport } from '../export-plan.js';
import { readManifest } from '../model/bundle.js';
import { PRECISIONS } from '../model/manifest.js';
import { findModel } from '../model/source.js';
import { optionsSchema } from '../options.js';
import { CURVE_KINDS, DEFAULT_BETA } from '../reward/kinds.js';
import { addFlags, jsonFlag } from './flags.js';
import { printResult, terminalReporter } from './terminal.js';

const flagsSchema = z.object({
  out: z.string().min(1).meta({ placeholder: 'dir', description: 'folder for the bundle' }),
  precision: z.enum(PRECISIONS).default('fp32').describe('fp16 suits CUDA'),
  ...optionsSchema.pick({ revision: true, assumeCoherent: true, closeOn: true }).shape,
  curve: z
    .enum(CURVE_KINDS)
    .optional()
    .describe(
      "the head's outputs, a policy's log-ratios, or the reward spread by attention (default: as trained)",
    ),
  reference: z.string().optional().meta({
    placeholder: 'model',
    description: 'implicit: the model that the policy was tuned from',
  }),
  beta: z
    .number()
    .positive()
    .optional()
    .describe(`implicit: the scale of the log-ratios (default: as trained, or ${DEFAULT_BETA})`),
  force: z.boolean().default(false).describe('replace a bundle that is already in --out'),
  json: jsonFlag,
});

export function exportCommand(program: Command): void {
  const command = program
    .command('export')
    .description('turn a Hugging Face checkpoint into a bundle')
    .argument('<model>', 'checkpoint or adapter: a folder or a Hub id')
    .addHelpText(
      'after',
      '\nExample:\n  tcrm export ./my-reward-model --out ./bundle --precision fp16',
    );
  const flags = addFlags(command, flagsSchema);

  command.action(async (model: string) => {
    const { out, revision, force, json, ...options } = flags();
    const reporter = terminalReporter();
    const plan = await planExport(await findModel(model, revision, reporter), options, reporter);
    await exportTo(plan, out, force, reporter);

    const { name, architecture, precision, max_length, curve, coherent, files } = readManifest(out);
    const bytes = Object.values(files).reduce((total, file) => total + file.bytes, 0);
    const result = {
      out,
      model: name,
      architecture,
      precision,
      max_length,
      curve,
      coherent,
      bytes,
    };
    const size = `${(bytes / 1e6).toFixed(1)} MB`;
    printResult(
      result,
      [`Exported ${name} (${architecture}, ${precision}, ${size}) to ${out}`],
      json,
    );
  });
}
